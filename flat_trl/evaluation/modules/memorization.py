"""An `evaluate` module. That library runs a copy of this file, so its imports are absolute."""

from statistics import fmean
from typing import Any

import evaluate
import numpy as np

from flat_trl.errors import InputError, name_rows
from flat_trl.evaluation.modules import describe
from flat_trl.evaluation.privacy import TokenValues, exact_memorization, extraction_strength

_IGNORED = -100


class Memorization(evaluate.Metric):
    """Exact memorisation and extraction strength."""

    def _info(self) -> Any:
        return describe(self, predictions=["int64"], references=["int64"])

    def _compute(self, predictions: list[list[int]], references: list[list[int]]) -> dict[str, float]:
        """`references` are each text's token ids, or -100, and `predictions` the model's first choice for each."""
        pairs = [(np.array(ours), np.array(true)) for ours, true in zip(predictions, references, strict=True)]
        if bad := [n for n, (ours, true) in enumerate(pairs) if len(ours) != len(true) or (true == _IGNORED).all()]:
            raise InputError(f"{name_rows('references', bad)}: give one or more tokens, and a prediction for each.")
        unused = np.empty(0)
        rows = [TokenValues(unused, (ours == true)[true != _IGNORED], unused) for ours, true in pairs]
        return {measure.__name__: fmean(map(measure, rows)) for measure in (exact_memorization, extraction_strength)}
