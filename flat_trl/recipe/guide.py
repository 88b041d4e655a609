"""The recipe during a run: what it recorded of the original model, and the loss that follows from that."""

import math
import random
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.encoding import Encoder
from ..data.texts import Text
from ..errors import InputError
from ..losses import DIVERGENCES
from ..methods import Terms
from ..probes.asking import Row
from . import terms
from .anchors import Neighbours, stand_ins
from .facts import fact_mask
from .passes import Passes, flat, grid
from .settings import Settings

_MOST_WATCHED, _WATCHED_SHARE = 24, 8  # one sample in so many measures the drift, and is no anchor
_ROW_QUANTILES, _TOKEN_QUANTILE = (0.85, 0.4, 0.2), 0.08  # for `Level`
_PUSH_WEIGHT = 0.2


class Guide:
    """Holds the level of unseen text, and the samples that show drift.

    Args:
        forget: The prepared rows to forget, and `retain` those to keep.
        holdout: Texts that the model never saw, or none for a stand-in.
    """

    def __init__(
        self,
        settings: Settings,
        encoder: Encoder,
        forget: Sequence[Row],
        retain: Sequence[Row],
        holdout: list[Text],
        seed: int,
    ) -> None:
        self.settings, self._encoder, self._seed = settings, encoder, seed
        self._forget, self._retain = forget, retain
        self._unseen = holdout or (stand_ins(forget, encoder) if settings.needs_level else [])
        self._facts: dict[tuple[int, ...], list[bool]] = {}
        self._samples: list[tuple[Text, list[float]]] = []  # with the original's log-probabilities
        self.level: terms.Level | None = None
        self.recorded = False

    # Before and between steps

    def record(self, passes: Passes) -> list[Text]:
        """Take what is needed from the model while it is still the original, and return the anchors."""
        texts, watched = [], 0
        if self.settings.anchor_weight or self.settings.auto_stop:
            answers = [
                self._encoder.tokenizer.decode(r["rejected_ids"], skip_special_tokens=True) for r in self._forget
            ]
            neighbours = Neighbours(self._forget, answers, self._retain, self._encoder, self._seed)
            count = self.settings.anchor_samples if self.settings.anchor_weight else 2 * _MOST_WATCHED
            texts = neighbours.anchors(passes.sample, count)
            if len(texts) < 2:
                raise InputError(
                    "The model gave no usable answer to other prompts, so nothing can hold it in place. Check the "
                    "prompt format, raise `anchor_samples`, or set `preset` to 'paper'."
                )
            random.Random(self._seed).shuffle(texts)
            share = math.ceil(len(texts) / _WATCHED_SHARE) if self.settings.anchor_weight else len(texts)
            watched = min(_MOST_WATCHED, share) if self.settings.auto_stop else 0
            self._samples = list(zip(texts[:watched], passes.log_probs(texts[:watched]), strict=True))
        self.measure_level(passes)
        self.recorded = True
        return texts[watched:]

    def measure_level(self, passes: Passes) -> None:
        if not self.settings.needs_level:
            return
        rows = passes.log_probs(self._unseen)
        scores = terms.min_k(grid(rows), grid([[True] * len(row) for row in rows]))
        high, middle, low = np.quantile(scores.numpy(), _ROW_QUANTILES).tolist()
        self.level = terms.Level(high, middle, low, float(np.quantile(flat(rows).numpy(), _TOKEN_QUANTILE)))

    def measure_drift(self, passes: Passes) -> float:
        """The mean of `terms.drift` over samples that are no anchors."""
        texts, original = zip(*self._samples, strict=True)
        return float(terms.drift(flat(passes.log_probs(texts)), flat(original)).mean())

    def unseen_rows(self, texts: Sequence[Text], log_probs: Sequence[list[float]]) -> list[bool]:
        assert self.level is not None
        mask = grid([[True] * len(row) for row in log_probs])
        return terms.looks_unseen(grid(log_probs), mask, self._fact_grid(texts), self.level).tolist()

    # In a step

    def losses(self, t: Terms, forget: Sequence[Text]) -> Tensor:
        """`(rows,)` FLAT's loss, with each of its terms as the settings say."""
        settings, (g, f), answer = self.settings, DIVERGENCES[self.settings.divergence], t.scores["rejected"]
        losses = -t.mean_logp("chosen") if settings.template_term == "log" else -g(t.prob("chosen"))
        if settings.forget_term == "probability":
            losses = losses + f(g(t.prob("rejected")))
        elif self.level is not None:  # it is unknown in an evaluation before training
            facts = _widened(self._fact_grid(forget), answer.mask)
            losses = losses + _PUSH_WEIGHT * terms.fact_term(answer.log_probs, answer.mask, facts, self.level)
        return losses

    def _fact_grid(self, texts: Sequence[Text]) -> Tensor:
        keys = [(text.targets[0], *text.ids) for text in texts]
        for key, text in zip(keys, texts, strict=True):
            if key not in self._facts:
                self._facts[key] = fact_mask(self._encoder.tokenizer, text)
        return grid([self._facts[key] for key in keys])

    # In a checkpoint

    def state(self) -> dict[str, Any]:
        return {"level": self.level, "samples": [[text.ids, values] for text, values in self._samples]}

    def restore(self, state: dict[str, Any]) -> None:
        self.level = state["level"] and terms.Level(*state["level"])
        self._samples = [(Text(ids, range(len(ids) - len(own), len(ids)), 0), own) for ids, own in state["samples"]]
        self.recorded = True


def _widened(values: Tensor, like: Tensor) -> Tensor:
    return torch.nn.functional.pad(values, (0, like.size(1) - values.size(1))).to(like.device)
