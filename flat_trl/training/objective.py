"""From a batch of forget rows to one loss for each: gathers the texts that a method needs, and scores them at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..data.batches import COUNTED, FIRST_POSITION, read_batch
from ..data.texts import Text
from ..errors import InputError
from ..inference.runner import share_starts
from ..methods.base import LossInputs, Method, Run
from ..scoring import Scorer, Scores
from .reference import Reference, kl_divergence
from .retain import RetainRows


@dataclass(frozen=True)
class Objective:
    """A run of a method, with its sources.

    Attributes:
        router_weight: The weight of a mixture-of-experts model's load-balancing loss.
        longest: The most tokens that a text may have.
    """

    method: Method
    run: Run
    scorer: Scorer
    router_weight: float
    longest: int | None
    retain: RetainRows | None
    reference: Reference | None

    def compared(self, batch: Mapping[str, Any]) -> tuple[list[Text], dict[str, Any]]:
        """The batch's texts that are compared with the original model, and any further model inputs."""
        _, parts, extras = self._read(batch)
        return _joined(parts), extras

    def _read(self, batch: Mapping[str, Any]) -> tuple[list[Text], dict[str, list[Text]], dict[str, Any]]:
        texts, extras = read_batch(batch)
        if extras and (self.retain is not None or self.method.reads_all_rows):
            raise InputError(
                f"`data_collator` returns {', '.join(extras)} for the model, which retain rows and anchors lack. "
                "Leave that out, or use a method and a preset that need neither."
            )
        both = {"chosen": texts[: len(texts) // 2], "rejected": texts[len(texts) // 2 :]}
        # Further inputs have a row for each of the collator's texts, so then all of those are scored.
        return both["rejected"], {name: both[name] for name in both if name in self.method.parts or extras}, extras

    def __call__(self, model: torch.nn.Module, batch: Mapping[str, Any]) -> tuple[Tensor, dict[str, Scores], int]:
        """Return the `(rows,)` losses, the scores by part, and the number of tokens."""
        device, method = batch["input_ids"].device, self.method
        forget, parts, extras = self._read(batch)
        rows = len(forget)
        reference = {}
        if self.reference is not None and method.needs_reference:
            values = self.reference.log_probs(model, _joined(parts), device, extras)
            reference = dict(zip(parts, values.split(rows), strict=True))
        if not model.training:
            parts["rejected"] = forget  # what an evaluation is there to watch
        first = int(batch.get(FIRST_POSITION, 0))
        positions = range(first, first + rows)
        if self.retain is not None:
            if "random" in method.parts:
                parts["random"] = self.retain.random_answers(forget, positions, self.longest)
            parts["retain"] = self.retain.texts(positions, first_group=rows)

        original = self._original(model, parts, device, extras)
        texts = _joined(parts)
        tokens = sum(len(text.ids) for text in texts)
        places = {name: slice(n * rows, (n + 1) * rows) for n, name in enumerate(parts)}
        if (added := self.run.extra_texts(forget, positions)) is None:
            logits_of = places["retain"] if method.needs_kl else places["rejected"] if method.needs_logits else None
            scores = self.scorer(model, texts, device, extras, logits_of=logits_of, layer=self.run.layer)
        else:
            alternatives = {len(texts) + n: tokens for n, tokens in added.alternatives.items()}
            scores = self.scorer(
                model, share_starts([*texts, *added.texts]), device, alternatives=alternatives, header=added.header
            )
        by_part = {name: scores[place] for name, place in places.items()}
        retain_kl = _summed_kl(original, scores) if original and method.needs_kl else torch.zeros(rows, device=device)

        counted = int(batch.get(COUNTED, rows))
        losses = self.run.losses(
            LossInputs(by_part, reference, retain_kl, forget, positions, scores, counted, original)
        )
        if scores.aux_loss is not None:
            losses = losses + self.router_weight * scores.aux_loss
        return losses, by_part, tokens

    def _original(
        self, model: torch.nn.Module, parts: Mapping[str, list[Text]], device: torch.device, extras: Mapping[str, Any]
    ) -> Scores | None:
        method = self.method
        if self.reference is None or not method.runs_original:
            return None
        if extras:
            raise InputError(
                f"`data_collator` returns {', '.join(extras)} for the model. Leave that out for {method.title}."
            )
        logits_of = slice(None) if method.needs_kl or method.needs_logits else None
        texts = parts[method.original_part or "retain"]
        return self.reference.scores(model, texts, device, logits_of=logits_of, layer=self.run.layer)


def _summed_kl(original: Scores, scores: Scores) -> Tensor:
    """`(rows,)` KL(original || model), summed over each text of `original`. `scores` has the same texts' logits."""
    assert original.logits is not None and scores.logits is not None
    by_token = kl_divergence(original.logits, scores.logits)
    return by_token.new_zeros(original.mask.shape).masked_scatter(original.mask, by_token).sum(-1)


def _joined(parts: Mapping[str, list[Text]]) -> list[Text]:
    return [text for own in parts.values() for text in own]
