"""Trains one method at one learning rate, and watches forgetting and utility as it goes."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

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


class Trained(NamedTuple):
    """A run's `curve`, the point on it whose model was `saved`, the `seconds` up to there, and whether it diverged."""

    curve: list[Point]
    saved: Point | None
    seconds: float
    diverged: bool = False


class CurveCallback(TrainerCallback):
    """Adds a point to `curve` after each epoch. With `best_epoch`, it saves each that beats `best_distance`.

    Attributes:
        seconds: The time of training up to the `saved` point, without that of measuring and saving.
    """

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
        self.seconds = 0.0
        self._trained = 0.0
        self._resumed = time.monotonic()

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self._trained += time.monotonic() - self._resumed
        self.curve.append({"epoch": round(state.epoch, 2), **self._measure()})
        if self._best_epoch:
            self._save_if_better()
            control.should_training_stop |= self._goal.is_behind(self.curve)
        self._resumed = time.monotonic()

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self._save_if_better()

    def _save_if_better(self) -> None:
        if (distance := self._goal.distance(self.curve[-1])) < self._best_distance:
            self._save()
            self._best_distance = distance
            self.saved = self.curve[-1]
            self.seconds = self._trained
