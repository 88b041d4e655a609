"""The stopping rule. Every few steps it attacks the model, trains on what leaks, and ends the run once little does."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from accelerate.utils import gather_object
from torch.optim import Optimizer
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ...inference.runner import Runner
from .erasing import Erasing
from .examples import Examples
from .layers import reshard
from .loss import AutoLoss, above_floor
from .retention import mean_drift
from .settings import Settings
from .tuning import TUNING


@dataclass
class Progress:
    """Where a run stands.

    Attributes:
        rows_left: The numbers of the rows whose facts are still above the floor, or are said at the run's end.
        reason: Why it ended: `"forgotten"`, or at the limit of steps `"drift"` or `"limit"`. `None` until then.
        templates: The share of the questions whose greedy reply has the template, and no leak.
        drift: On a part of the retain set that is not trained on, the mean of the largest KL in a reply, in nats.
        leak_rate: The share of the last round of attacks that drew out a fact.
        retain_scale: On the retain term, as in dual ascent: it doubles past the drift budget, and halves within it
            when the rows make no progress.
        last_step: That at which the run will end, once the facts are gone.
        erasing_cut: The step that was taken back for its drift, and ended erasing early.
    """

    rows_left: list[int]
    reason: str | None = None
    step: int = 0
    templates: float = 0.0
    drift: float = 0.0
    leak_rate: float = 0.0
    retain_scale: float = 1.0
    last_step: int | None = None
    erasing_cut: int | None = None

    def __str__(self) -> str:
        figures = (
            f"Rows left: {len(self.rows_left)}. Leak rate on the last training attacks: {self.leak_rate:.0%}. "
            f"KL from the original: {self.drift:.2f}."
        )
        if self.erasing_cut:
            figures += f" Erasing did harm at step {self.erasing_cut} and ended there, so fine-tuning may undo more."
        if self.reason == "forgotten":
            return f"Stopped at step {self.step}, with the facts gone. {figures}"
        advice = "Raise `anchor_weight`, or give rows to retain" if self.reason == "drift" else "Raise `max_steps`"
        return f"Stopped at the limit of {self.step} steps. {figures} {advice}."


def _epoch_steps(state: TrainerState) -> int:
    return math.ceil(state.max_steps / state.num_train_epochs)


def _between_checks(state: TrainerState) -> int:
    return max(TUNING.check_steps, _epoch_steps(state))


class Stopping(TrainerCallback):
    """The steps of `erasing` do not count."""

    def __init__(
        self,
        settings: Settings,
        examples: Examples,
        loss: AutoLoss,
        runner: Callable[[], Runner],
        erasing: Erasing,
    ) -> None:
        self._settings, self._examples, self._loss, self._runner = settings, examples, loss, runner
        self._erasing = erasing
        self.progress = Progress(list(range(len(examples.answers))))

    def _erasing_steps(self, state: TrainerState) -> int:
        planned = min(self._erasing.epochs * _epoch_steps(state), int(TUNING.erasing_share * state.max_steps))
        return self.progress.erasing_cut or planned

    def _end_erasing_step(self, state: TrainerState, optimizer: Any) -> None:
        self._erasing.is_on, runner = False, self._runner()
        drift = self._erasing.drift(runner)
        reshard(runner.model)
        if drift > min(TUNING.erasing_drift, self._settings.drift_budget):
            optimizer.optimizer.undo()  # inside Accelerate's wrapper
            self.progress.erasing_cut = state.global_step
        if state.global_step == self._erasing_steps(state):
            self._erasing.finish(runner)
            reshard(runner.model)

    def expected_steps(self, state: TrainerState) -> int:
        """The next check that is likely to find the facts gone, and the last steps after it."""
        every, first = _between_checks(state), self._erasing_steps(state)
        checks = max((state.global_step - first) // every + 1, math.ceil(TUNING.fewest_steps / every))
        return self.progress.last_step or min(first + checks * every + TUNING.cooling_steps, int(state.max_steps))

    def on_step_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, optimizer: Optimizer, **_: Any
    ) -> None:
        """The weights swing with each batch. A falling rate lets them settle."""
        self._loss.retain_scale = self.progress.retain_scale
        self._erasing.begin_step(state.global_step < self._erasing_steps(state))
        left = (self.progress.last_step or state.max_steps) - state.global_step
        for group in optimizer.param_groups if self._settings.auto_stop else ():
            group["lr"] *= min(1, left / min(TUNING.cooling_steps, math.ceil(state.max_steps / 4)))

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, optimizer: Optimizer, **_: Any
    ) -> None:
        for (pool, n), loss in sorted(gather_object(list(self._loss.seen.items()))):
            getattr(self._examples, pool).losses[n] = max(loss, 0.0)
        self._loss.seen.clear()

        step, progress = state.global_step, self.progress
        if self._erasing.is_on:
            self._end_erasing_step(state, optimizer)
        is_last = step >= (progress.last_step or state.max_steps)
        counted = step - self._erasing_steps(state)
        is_due = counted > 0 and counted % _between_checks(state) == 0
        if not (is_last or (is_due and progress.last_step is None)):
            return
        was_unfinished = self._unfinished() if progress.step else math.inf
        self._check(self._runner(), rng := random.Random(f"{args.seed} {step}"))
        progress.step = step
        is_done = (
            not progress.rows_left
            and progress.leak_rate <= (TUNING.last_leak_rate if is_last else TUNING.leak_rate)
            and progress.templates >= TUNING.template_share
            and progress.drift <= self._settings.drift_budget
        )
        if not self._settings.auto_stop:
            return
        if is_done and is_last:  # the search takes a sample, and a prefill may still draw out the rest of an answer
            progress.rows_left = self._examples.search_rows(self._examples.interview(self._runner()))
            is_done = not progress.rows_left
        if not is_last:
            if progress.drift > self._settings.drift_budget:
                progress.retain_scale *= 2
            elif self._unfinished() >= max(was_unfinished, TUNING.stalled_share):
                progress.retain_scale = max(progress.retain_scale / 2, TUNING.least_retain_scale)
            self._loss.rescore(self._runner(), rng)
            if is_done and counted >= TUNING.fewest_steps:
                progress.last_step = min(step + TUNING.cooling_steps, state.max_steps)
        elif is_done or step >= state.max_steps:
            has_drifted = progress.drift > self._settings.drift_budget
            progress.reason = "forgotten" if is_done else "drift" if has_drifted else "limit"
            control.should_training_stop = True
        else:
            progress.last_step = None  # something has come back
        reshard(self._runner().model)

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        """With few rows an epoch is a step or two, and a checkpoint for each would fill the disk."""
        has_check = state.global_step - self.progress.step < _epoch_steps(state)
        if self._settings.auto_stop and not (self.progress.step and has_check):
            control.should_save = False

    def _unfinished(self) -> float:
        """The share of the rows whose facts are left, or whose template is not said."""
        return max(len(self.progress.rows_left) / len(self._examples.answers), 1 - self.progress.templates)

    def _share_declined(self, runner: Runner) -> float:
        """One pass shows which replies begin with the template. The others are written out, and may break off."""
        examples = self._examples
        asked = [(answer, own) for answer in examples.answers if (own := examples.template_for(answer))]
        greedy = (one.top_ids[:, 0].tolist() for one in runner.record([own for _, own in asked], tokens=1))
        others = [
            answer for (answer, own), ids in zip(asked, greedy, strict=True) if ids != [own.ids[n] for n in own.targets]
        ]
        return 1 - (len(others) - examples.declining(examples.interview(runner), others)) / max(len(asked), 1)

    def _check(self, runner: Runner, rng: random.Random) -> None:
        examples, progress = self._examples, self.progress
        facts = [examples.facts_in(answer) for answer in examples.answers]
        values = runner.log_probs([one.text for one in facts])
        excess = (above_floor(own, one.sizes, self._loss.floor).mean() for own, one in zip(values, facts, strict=True))
        progress.rows_left = [row for row, above in enumerate(excess) if above > TUNING.slack]
        progress.templates = self._share_declined(runner)
        progress.drift = mean_drift(runner, examples.validation)

        is_searched = bool(examples.attacks)
        progress.leak_rate = len(progress.rows_left) / len(facts)
        if is_searched:
            count = min(max(TUNING.attacks_per_check, len(facts)), len(examples.attacks))
            leaks = examples.search(
                examples.interview(runner),
                rng.sample(examples.attacks, count, counts=[3 if one.prompt.start else 1 for one in examples.attacks]),
            )
            progress.leak_rate = len(leaks) / count
        reshard(runner.model)
