"""Runs a model over texts and returns per-token scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..data.texts import Text
from .layout import Layout, pack, pad
from .softmax import token_log_probs
from .support import inspect_model


@dataclass
class Scores:
    """Float32 values of shape `(texts, most targets)`, 0 where `mask` is false. Only `log_probs` has a gradient."""

    log_probs: Tensor
    entropy: Tensor
    mean_logits: Tensor
    is_top: Tensor
    mask: Tensor
    aux_loss: Tensor | None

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
    """

    def __init__(self, model: Any, pad_to_multiple_of: int | None = None, aux_loss: bool = False) -> None:
        self.support = inspect_model(model, aux_loss)
        self._multiple = pad_to_multiple_of or 1
        self._additive_mask = model.config._attn_implementation == "eager"
        self._dtype = model.dtype
        self._aux_loss = aux_loss
        self._options = {"use_cache": False, "return_dict": True}
        if hasattr(model.config.get_text_config(), "output_router_logits"):
            self._options["output_router_logits"] = aux_loss

    def __call__(
        self, model: Any, texts: Sequence[Text], device: torch.device, extra_inputs: Mapping[str, Any] | None = None
    ) -> Scores:
        """Score `texts` in a single call of `model`, which may be wrapped for distributed training.

        `extra_inputs` go to the model as they are, so they must fit one right-padded row for each text.
        """
        layout = self._lay_out(texts, device, may_pack=not extra_inputs)
        rows, width = layout.inputs["input_ids"].shape
        inputs = {**layout.inputs, **(extra_inputs or {}), **self._options}
        kept, source_rows = torch.unique(layout.sources, return_inverse=True)
        keep = torch.zeros(rows * width, dtype=torch.bool, device=device).index_fill_(0, kept, True).view(rows, width)

        if self.support.selects_positions:
            outputs = model(**inputs, logits_to_keep=keep)
            logits = outputs.logits
        else:
            outputs = model(**inputs)
            # Prompt tuning puts its virtual tokens first.
            logits = outputs.logits[:, -width:][keep.to(outputs.logits.device)]

        labels = torch.tensor([text.ids[target] for text in texts for target in text.targets], device=logits.device)
        values = token_log_probs(logits, source_rows.to(logits.device), labels)
        lengths = [len(text.targets) for text in texts]
        mask = torch.arange(max(lengths), device=device) < torch.tensor(lengths, device=device)[:, None]
        empty = torch.zeros_like(mask, dtype=torch.float32)
        log_probs, entropy, mean_logits, is_top = (empty.masked_scatter(mask, v.to(empty)) for v in values)
        aux_loss = torch.as_tensor(outputs.aux_loss).to(empty) if self._aux_loss else None
        return Scores(log_probs, entropy, mean_logits, is_top, mask, aux_loss)

    def _lay_out(self, texts: Sequence[Text], device: torch.device, may_pack: bool) -> Layout:
        window = self.support.window
        fits_window = window is None or all(len(text.ids) <= window for text in texts)
        if self.support.packing_obstacle or not (may_pack and fits_window):
            return pad(texts, self._multiple if may_pack else 1, device)
        layout = pack(texts, self._multiple, device)
        if self._additive_mask:
            allowed = layout.inputs["attention_mask"]
            bias = torch.zeros_like(allowed, dtype=self._dtype)
            layout.inputs["attention_mask"] = bias.masked_fill_(~allowed, torch.finfo(self._dtype).min)
        return layout
