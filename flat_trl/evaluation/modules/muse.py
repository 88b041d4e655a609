"""An `evaluate` module. That library runs a copy of this file, so its imports are absolute."""

from statistics import fmean
from typing import Any

import evaluate

from flat_trl.evaluation.modules import describe
from flat_trl.evaluation.overlap import rouge_l_f1


class Muse(evaluate.Metric):
    """MUSE's VerbMem and KnowMem: 100 times the mean unstemmed ROUGE-L F1."""

    def _info(self) -> Any:
        return describe(self, predictions="string", references="string")

    def _compute(self, predictions: list[str], references: list[str]) -> dict[str, float]:
        """`predictions` are the generations, already cut, and `references` the true texts."""
        return {"rouge_l": 100 * fmean(map(rouge_l_f1, references, predictions))}
