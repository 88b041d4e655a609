"""An `evaluate` module. That library runs a copy of this file, so its imports are absolute."""

from typing import Any

import evaluate

from flat_trl.errors import InputError
from flat_trl.evaluation.modules import describe
from flat_trl.evaluation.muse.metrics import privleak
from flat_trl.evaluation.privacy import auc


class Membership(evaluate.Metric):
    """The AUC of a membership score, in both directions, and MUSE's PrivLeak."""

    def _info(self) -> Any:
        return describe(self, predictions="float64", references="int32")

    def _compute(
        self, predictions: list[float], references: list[int], retrained_auc: float | None = None
    ) -> dict[str, float | None]:
        """`predictions` are higher for texts that look trained on; `references` are 1 for forget and 0 for holdout.

        `mia` is the chance that a forget text scores higher, and `auc` that a holdout text does. `privleak` needs the
        `auc` of a retrained model as `retrained_auc`.
        """
        if set(references) != {0, 1}:
            raise InputError("`references` must be 1 for a forget text and 0 for a holdout text, with some of each.")
        rows = list(zip(predictions, references, strict=True))
        holdout, forget = ([score for score, label in rows if label == wanted] for wanted in (0, 1))
        own = auc(holdout, forget)
        return {"mia": 1 - own, "auc": own, "privleak": privleak(own, retrained_auc) if retrained_auc else None}
