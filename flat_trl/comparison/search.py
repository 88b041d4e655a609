"""Trains one method at one learning rate, and watches forgetting and utility as it goes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from transformers import PreTrainedModel, TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ..data.texts import Text
from ..inference.likelihoods import score_tokens

Point = dict[str, float]  # `forget` and `utility`, each a mean probability; on a curve also `epoch`


def measure_point(model: PreTrainedModel, validation_sets: Mapping[str, list[Text]], batch_size: int) -> Point:
    scored = {
        name: score_tokens(model, texts, batch_size, f"the {name} rows") for name, texts in validation_sets.items()
    }
    return {name: fmean(math.exp(row.log_probs.mean()) for row in rows) for name, rows in scored.items()}


@dataclass(frozen=True)
class Goal:
    """Where a method should end: at the retrained model, or without one at nothing known and nothing else lost."""

    original: Point
    retrained: Point | None

    @property
    def ideal(self) -> Point:
        return self.retrained or {"forget": 0.0, "utility": self.original["utility"]}

    def distance(self, point: Point) -> float:
        """The share of the forgetting that is missing or overdone, plus the share of the utility that is lost."""
        way = max(abs(self.original["forget"] - self.ideal["forget"]), 1e-9)
        lost = 1 - point["utility"] / max(self.ideal["utility"], 1e-9)
        return abs(point["forget"] - self.ideal["forget"]) / way + max(lost, 0)

    def is_behind(self, curve: list[Point]) -> bool:
        """Whether a run has forgotten more than it should, and is still losing utility."""
        before, last = [self.original, *curve][-2:]
        return last["forget"] < self.ideal["forget"] and last["utility"] < before["utility"]


class CurveCallback(TrainerCallback):
    """Adds a point to `curve` after each epoch. With `best_epoch`, it saves each that beats `best_distance`."""

    def __init__(
        self, measure: Callable[[], Point], save: Callable[[], None], goal: Goal, best_distance: float, best_epoch: bool
    ) -> None:
        self._measure = measure
        self._save = save
        self._goal = goal
        self._best_distance = best_distance
        self._best_epoch = best_epoch
        self.curve: list[Point] = []
        self.saved: Point | None = None

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self.curve.append({"epoch": round(state.epoch, 2), **self._measure()})
        if self._best_epoch:
            self._save_if_better()
            control.should_training_stop |= self._goal.is_behind(self.curve)

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self._save_if_better()

    def _save_if_better(self) -> None:
        if (distance := self._goal.distance(self.curve[-1])) < self._best_distance:
            self._save()
            self._best_distance = distance
            self.saved = self.curve[-1]
