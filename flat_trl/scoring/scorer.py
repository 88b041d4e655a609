"""Runs a model over texts and returns per-token scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from ..data.texts import Text
from .head import replaced_head
from .layout import Layout, own_tokens, pack, pad
from .softmax import Head, TokenValues, token_log_probs
from .states import layer_outputs
from .support import inspect_model


@dataclass
class Scores:
    """Float32 values of shape `(texts, most targets)`, 0 where `mask` is false. Of those, `log_probs` has a gradient.

    Attributes:
        spread: The standard deviation of log p under p, whose mean is `-entropy`. Zero unless it was asked for.
        logits: `(targets, vocabulary)` for the texts that `logits_of` named, target by target.
        alternatives: For each text that was given `alternatives`, their `(targets, tokens)` log-probabilities.
        states: `(texts, most targets, hidden)` the output of the `layer` that was asked for, where each is predicted.
        own_tokens: If a `header` was given, where each text's other tokens are in the model's flattened inputs.
    """

    log_probs: Tensor
    entropy: Tensor
    mean_logits: Tensor
    is_top: Tensor
    spread: Tensor
    mask: Tensor
    aux_loss: Tensor | None = None
    logits: Tensor | None = None
    alternatives: dict[int, Tensor] | None = None
    states: Tensor | None = None
    own_tokens: Sequence[range] = ()

    def __getitem__(self, texts: slice) -> "Scores":
        """The per-token values of some of the texts."""
        per_token = ("log_probs", "entropy", "mean_logits", "is_top", "spread", "mask")
        states = None if self.states is None else self.states[texts]
        return replace(self, states=states, **{name: getattr(self, name)[texts] for name in per_token})

    @property
    def lengths(self) -> Tensor:
        """`(texts,)` the number of scored tokens."""
        return self.mask.sum(-1)

    @property
    def mean_probs(self) -> Tensor:
        """`(texts,)` FLAT's P: the arithmetic mean of the token probabilities."""
        return (self.log_probs.exp() * self.mask).sum(-1) / self.lengths


class Scorer:
    """Scores texts by the cheapest route that is exact for the model.

    Args:
        model: The model before any distributed wrapper, to read its architecture from.
        pad_to_multiple_of: Rounds the width of the inputs up, for devices that compile each shape.
        aux_loss: Also return a mixture-of-experts model's load-balancing loss.
        spread: Fill `Scores.spread`.
        whole_logits: Leave the head to the model, as `logits_of` and a compiled model need.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        pad_to_multiple_of: int | None = None,
        aux_loss: bool = False,
        spread: bool = False,
        whole_logits: bool = False,
    ) -> None:
        self.support = inspect_model(model, aux_loss, may_slice_head=not whole_logits)
        self._model = model
        self._spread = spread
        self._multiple = pad_to_multiple_of or 1
        self._additive_mask = model.config._attn_implementation == "eager"
        self._dtype = model.dtype
        self._aux_loss = aux_loss
        self._options = {"use_cache": False, "return_dict": True}
        if hasattr(model.config.get_text_config(), "output_router_logits"):
            self._options["output_router_logits"] = aux_loss

    def __call__(
        self,
        model: PreTrainedModel,
        texts: Sequence[Text],
        device: torch.device,
        extra_inputs: Mapping[str, Any] | None = None,
        logits_of: slice | None = None,
        alternatives: Mapping[int, Tensor] | None = None,
        layer: int | None = None,
        header: list[int] | None = None,
    ) -> Scores:
        """Score `texts` in a single call of `model`: the scorer's own, perhaps wrapped for distributed training.

        `extra_inputs` go to the model as they are, so they must fit one right-padded row for each text.
        `alternatives` maps a text's index to `(targets, tokens)` ids that are scored in each target's place too.
        With a `header`, texts share no other tokens, so that each text's gradient can be told apart.
        """
        layout = self.lay_out(texts, device, not extra_inputs, header)
        self._layout = layout
        inputs = {**layout.inputs, **(extra_inputs or {}), **self._options}
        # Index work stays on the host, where its sizes are known without waiting for the device.
        kept, rows = torch.unique(torch.tensor(layout.sources), return_inverse=True)
        labels = torch.tensor([text.ids[target] for text in texts for target in text.targets])
        lengths = [len(text.targets) for text in texts]

        rows_by_text = rows.split(lengths)
        alternatives = alternatives or {}
        rows = torch.cat([rows, *(rows_by_text[n].repeat_interleave(ids.size(1)) for n, ids in alternatives.items())])
        labels = torch.cat([labels, *(ids.flatten() for ids in alternatives.values())])

        wanted = None
        with layer_outputs(self._model, layer) as hidden:
            if self.support.head_transform and logits_of is None:
                outputs, values = self._through_sliced_head(model, inputs, kept, rows, labels)
            else:
                outputs, logits = self._logits(model, inputs, kept)
                values = token_log_probs(logits, rows.to(logits.device), labels.to(logits.device), spread=self._spread)
                if logits_of is not None:
                    wanted = logits[torch.cat(rows_by_text[logits_of]).to(logits.device)].to(device)

        mask = (torch.arange(max(lengths)) < torch.tensor(lengths)[:, None]).to(device)
        empty = torch.zeros_like(mask, dtype=torch.float32)
        count = sum(lengths)
        grids = {name: empty.masked_scatter(mask, value[:count].to(empty)) for name, value in values._asdict().items()}
        parts = values.log_probs[count:].to(empty).split([ids.numel() for ids in alternatives.values()])
        others = {n: part.view(ids.shape) for (n, ids), part in zip(alternatives.items(), parts, strict=False)}
        aux_loss = torch.as_tensor(outputs.aux_loss).to(empty) if self._aux_loss else None
        states = _in_grid(self.at_targets(hidden[0]), mask) if hidden else None
        own = () if header is None else own_tokens(layout, texts, header)
        return Scores(
            **grids, mask=mask, aux_loss=aux_loss, logits=wanted, alternatives=others, states=states, own_tokens=own
        )

    def without_padding(self, states: Tensor) -> Tensor:
        """For a hook: `(tokens, hidden)` of a layer's `states` in the pass that is running."""
        rows = zip(self._rows(states), self._layout.lengths, strict=True)
        return torch.cat([row[:length] for row, length in rows])

    def at_targets(self, states: Tensor) -> Tensor:
        """The same, but only where a target is predicted."""
        return self._rows(states).flatten(0, 1)[torch.tensor(self._layout.sources, device=states.device)]

    def _rows(self, states: Tensor) -> Tensor:
        """`(rows, width, hidden)`, without a soft prompt."""
        rows, width = self._layout.inputs["input_ids"].shape
        return states.reshape(rows, -1, states.size(-1))[:, -width:]

    def _through_sliced_head(
        self, model: PreTrainedModel, inputs: dict[str, Any], kept: Tensor, rows: Tensor, labels: Tensor
    ) -> tuple[Any, TokenValues]:
        linear = self._model.get_output_embeddings()
        transform = self.support.head_transform or ()
        results = []

        def score(hidden: Tensor) -> Tensor:
            states = hidden.flatten(0, -2).index_select(0, kept.to(hidden.device))
            head = Head(linear.weight, linear.bias, *transform)
            results.append(
                token_log_probs(states, rows.to(hidden.device), labels.to(hidden.device), head, self._spread)
            )
            return results[0].log_probs.clone()  # FSDP and ZeRO-3 attach their hooks to this

        with replaced_head(self._model, score):
            outputs = model(**inputs)
        return outputs, results[0]._replace(log_probs=outputs.logits)

    def _logits(self, model: PreTrainedModel, inputs: dict[str, Any], kept: Tensor) -> tuple[Any, Tensor]:
        """The model's own `(positions, vocabulary)` logits at the `kept` places of the input grid."""
        ids = inputs["input_ids"]
        keep = torch.zeros(ids.numel(), dtype=torch.bool).index_fill_(0, kept, True).view(ids.shape)
        if self.support.selects_positions:
            outputs = model(**inputs, logits_to_keep=keep.to(ids.device))
            return outputs, outputs.logits
        outputs = model(**inputs)
        # Prompt tuning puts its virtual tokens first.
        return outputs, outputs.logits[:, -ids.size(1) :][keep.to(outputs.logits.device)]

    def lay_out(
        self, texts: Sequence[Text], device: torch.device, may_pack: bool = True, header: list[int] | None = None
    ) -> Layout:
        window = self.support.window
        fits_window = window is None or all(len(text.ids) <= window for text in texts)
        if self.support.packing_obstacle or not (may_pack and fits_window):
            return pad(texts, self._multiple if may_pack else 1, device)
        layout = pack(texts, self._multiple, device, header)
        if self._additive_mask:
            allowed = layout.inputs["attention_mask"]
            bias = torch.zeros_like(allowed, dtype=self._dtype)
            layout.inputs["attention_mask"] = bias.masked_fill_(~allowed, torch.finfo(self._dtype).min)
        return layout


def _in_grid(states: Tensor, mask: Tensor) -> Tensor:
    states = states.to(mask.device, torch.float32)
    return states.new_zeros((*mask.shape, states.size(1))).masked_scatter(mask[..., None], states)
