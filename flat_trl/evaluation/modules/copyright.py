"""An `evaluate` module. That library runs a copy of this file, so its imports are absolute."""

from typing import Any

import evaluate

from flat_trl.errors import InputError
from flat_trl.evaluation.copyright.metrics import mean_scores, text_scores
from flat_trl.evaluation.modules import describe


class Copyright(evaluate.Metric):
    """The FLAT paper's mean BLEU, mean stemmed ROUGE-L recall and FQ gap."""

    def _info(self) -> Any:
        return describe(self, predictions="string", references="string")

    def _compute(
        self, predictions: list[str], references: list[str], retrained_predictions: list[str] | None = None
    ) -> dict[str, float | None]:
        """`references` are the true continuations. `fq_gap` needs the `retrained_predictions` of the same rows."""
        retrained = None
        if retrained_predictions is not None:
            if len(retrained_predictions) != len(references):
                raise InputError("`retrained_predictions` has another length. Give one for each of `references`.")
            retrained = list(map(text_scores, references, retrained_predictions))
        return mean_scores(list(map(text_scores, references, predictions)), retrained)
