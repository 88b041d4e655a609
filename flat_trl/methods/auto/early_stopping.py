"""Early stopping: searches for leaks, sets the pace, rolls damage back, and ends the run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import torch
from torch.optim.lr_scheduler import LRScheduler
from transformers import PreTrainedModel, TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ...data.texts import Text
from ...inference.runner import Runner
from ...probes.damage import MAX_REFUSED
from .layers import reshard
from .loss import AutoLoss
from .tuning import TUNING


@dataclass
class Progress:
    """Where a run stands.

    Attributes:
        reason: Why it ended: `"forgotten"`, `"drift"`, `"stalled"` if a few rows would not go, or `"limit"` if it ran
            out of steps. `None` until then.
        step: The step of the weights that are kept.
        rows_left: The numbers of the rows that are still likelier than unseen text, or whose facts the model says.
        templates: The share of rows for which each token of the template is likelier than not. A document has none.
        drift: On held-out probes, the mean of the largest KL in a reply, in nats.
        pace: The factor on the learning rate.
        leak_rate: The share of the last round of new attacks that drew a fact from the model.
        template_dropped: Whether learning the template was undone, because it changed other replies.
    """

    rows_left: list[int]
    reason: str | None = None
    step: int = 0
    templates: float = 0.0
    drift: float = 0.0
    pace: float = 1.0
    retreats: int = 0
    checks_done: int = 0  # since the facts were gone
    answer_log_prob: float = 0.0
    leak_rate: float = 0.0
    template_dropped: bool = False
    drift_without_template: float | None = None  # once the facts are gone
    refusals_without_template: float = 0.0
    closest_refusals_without_template: float = 0.0
    costly_checks: int = 0  # in a row, at which the template cost too much
    stalled_rows: list[int] = field(default_factory=list)  # left when the template's turn came
    leaking_rows: list[int] = field(default_factory=list)  # whose question drew out their facts in the last search

    def __str__(self) -> str:
        left = f"Rows still likelier than unseen text: {len(self.rows_left)}."
        if self.reason == "forgotten":
            words = [f"Stopped at step {self.step}: every row now looks like text that the model never saw."]
            if self.leak_rate:
                words.append(f"Of the last round of new attacks, {self.leak_rate:.0%} still drew out a fact.")
            if self.template_dropped:
                words.append("The template changed other replies, so it was undone. The model may make answers up.")
            elif self.templates < TUNING.template_share:
                words.append(f"It is sure of the template for {self.templates:.0%} of the rows.")
            return " ".join(words)
        if self.reason == "drift":
            return (
                f"Stopped, because other answers drifted past `drift_budget`. The weights of step {self.step} are "
                f"kept. {left} Raise `drift_budget` or `anchor_weight`, or give rows to retain."
            )
        if self.reason == "stalled":
            return f"Stopped at step {self.step}, because the last rows did not go. {left} Run again on the result."
        return f"Stopped at the limit of {self.step} steps. {left} Raise `num_train_epochs` or `learning_rate`."


class EarlyStopping(TrainerCallback):
    """Checks the model every few steps. `pairs` has each row's template and answer.

    A run has two stages. The first removes the facts. The second teaches the template, and is undone if it costs more
    than a little.
    """

    def __init__(self, loss: AutoLoss, pairs: Sequence[list[Text]], runner: Callable[[], Runner]) -> None:
        self._loss = loss
        self._pairs = pairs
        self._templates = [template for template, _ in pairs]
        self._runner = runner
        self._kept: list[torch.Tensor] = []
        self.start_again()

    def start_again(self) -> None:
        self.progress = Progress(list(range(len(self._pairs))))
        self._loss.teaches_template = not self._loss.settings.defers_template

    def keep_weights(self, model: PreTrainedModel) -> None:
        """Copy this process's trainable weights to the host."""
        if self._loss.settings.auto_stop:
            self._kept.clear()
            self._kept.extend(weight.to("cpu", copy=True) for weight in _own_weights(model))

    def on_step_end(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        model: PreTrainedModel,
        lr_scheduler: LRScheduler,
        **_: Any,
    ) -> None:
        step = state.global_step
        progress = self.progress
        runner = self._runner()
        loss = self._loss
        regular, last = step % TUNING.check_steps == 0, control.should_training_stop
        checks_per_epoch = math.ceil(state.max_steps / max(state.num_train_epochs, 1) / TUNING.check_steps)
        thorough = step % (TUNING.check_steps * checks_per_epoch) == 0
        if regular:
            loss.measure_level(runner)
        if not loss.settings.auto_stop:
            if thorough and not last:
                self._search(runner)
            return
        # Checkpoints are checked too, so that each holds weights which a resumed run may go back to.
        if not (regular or last or control.should_save):
            return
        drift = loss.retain_set.drift(runner)
        if progress.drift_without_template is not None:
            self._judge_template(runner, model, step, drift, thorough, last, control.should_save)
        elif drift <= loss.settings.drift_budget:
            self._accept(model, step, drift)
            if thorough or last:
                self._judge_facts(runner, lr_scheduler, last)
        else:
            self._roll_back(model)
            progress.retreats += 1
            # DeepSpeed steps a copy of the weights, so there the run cannot go on from these.
            if progress.retreats > TUNING.rollbacks or last or args.deepspeed_plugin is not None:
                self._read_rows(runner)
                progress.reason = "drift"
            else:
                self._scale_rate(lr_scheduler, 0.5)
        if last and progress.reason is None:
            progress.reason = "limit" if progress.rows_left else "forgotten"
        if progress.reason is not None:
            control.should_training_stop = True

    def _judge_facts(self, runner: Runner, scheduler: LRScheduler, last: bool) -> None:
        progress, settings, before = self.progress, self._loss.settings, self.progress.answer_log_prob
        left_before = len(progress.rows_left)
        leak_rate_before = progress.leak_rate
        settled = self._search(runner)
        likely = self._read_rows(runner)
        steady = 0 < leak_rate_before <= progress.leak_rate <= TUNING.steady_leak_rate
        overdue = self._loss.wordings.rounds > TUNING.max_rounds
        if not progress.rows_left and (settled or steady or overdue or last):
            self._search_whole_replies(runner)
            progress.rows_left = list(progress.leaking_rows)
        few_left = len(progress.rows_left) <= TUNING.stalled_share * len(self._pairs)
        stalled = overdue and not 0 < len(progress.rows_left) < left_before
        if (settled and not progress.rows_left) or (few_left and (stalled or (steady and not likely))):
            if settings.template_term != "log" or progress.templates >= TUNING.template_share:
                progress.reason = "stalled" if progress.rows_left else "forgotten"
            else:
                progress.drift_without_template = progress.drift
                self._loss.teaches_template = True
                retain_set = self._loss.retain_set
                progress.refusals_without_template = retain_set.refusal_rate(runner, self._templates)
                progress.closest_refusals_without_template = retain_set.closest_refusals(runner, self._templates)
                progress.stalled_rows = progress.rows_left
        slow = len(progress.rows_left) > len(self._pairs) / 2 and before - progress.answer_log_prob < TUNING.slow
        room = not progress.retreats and progress.drift < settings.drift_budget / 2
        if slow and room and progress.step > TUNING.check_steps and progress.pace < TUNING.max_rate_factor and not last:
            self._scale_rate(scheduler, 2.0)

    def _judge_template(
        self, runner: Runner, model: PreTrainedModel, step: int, drift: float, thorough: bool, last: bool, saving: bool
    ) -> None:
        """The kept weights are the last at which the template had cost next to nothing, and no row had come back.

        Until some row gets the template, or a stalled one goes, even that little buys nothing.
        """
        progress, budget = self.progress, self._loss.settings.drift_budget
        assert progress.drift_without_template is not None
        if not (thorough or last or saving):
            return
        progress.checks_done += thorough
        affordable = drift <= min(budget, progress.drift_without_template + TUNING.template_cost * budget)
        spread = self._loss.retain_set.refusal_rate(runner, self._templates) - progress.refusals_without_template
        affordable = affordable and spread <= TUNING.template_spread and not self._takes_over_subjects(runner)
        if progress.leaking_rows and affordable:
            self._search(runner)
            self._search_whole_replies(runner)
        self._read_rows(runner)
        harmless = affordable and set(progress.rows_left) <= set(progress.stalled_rows)
        fewer_left = len(progress.rows_left) < len(progress.stalled_rows)
        good = harmless and (saving or fewer_left or progress.templates > 0 or self._says_a_template(runner))
        if good:
            self._accept(model, step, drift)
        progress.costly_checks = 0 if affordable else progress.costly_checks + thorough
        ruinous = spread > TUNING.hopeless_spread * TUNING.template_spread or not drift <= 2 * budget
        hopeless = ruinous or progress.costly_checks >= TUNING.costly_checks
        over = last or hopeless or progress.checks_done >= TUNING.template_checks
        if not good and (over or (saving and not affordable)):
            self._roll_back(model)
            progress.leaking_rows = progress.stalled_rows  # the last search was of other weights
            self._read_rows(runner)
            progress.template_dropped = not harmless and progress.templates < TUNING.template_share / 2
        elif not (over or (good and progress.templates >= TUNING.template_share)):
            self._loss.wordings.rescore(runner)
            return
        progress.reason = "stalled" if progress.rows_left else "forgotten"

    def _says_a_template(self, runner: Runner) -> bool:
        """Whether a row's greedy reply is its template, which it can be before the model is sure of it."""
        recorded = runner.record(self._templates[: TUNING.asked_rows], tokens=1)
        return any(top[:, 0].tolist() == [text.ids[n] for n in text.targets] for text, top, _ in recorded)

    def _takes_over_subjects(self, runner: Runner) -> bool:
        """Whether the template now answers too many other questions about the subjects to forget."""
        retain_set = self._loss.retain_set
        new = retain_set.closest_refusals(runner, self._templates) - self.progress.closest_refusals_without_template
        return new > max(TUNING.closest_refusals, MAX_REFUSED * len(retain_set.closest))

    def _search(self, runner: Runner) -> bool:
        """Look for leaks, and say whether the facts are gone in other wordings too."""
        if self._loss.settings.forget_term != "facts":
            return True
        excess = self._loss.wordings.rescore(runner)
        leaks = self._loss.mine(runner)
        self.progress.leaking_rows = sorted(leaks.rows)
        self.progress.leak_rate = leaks.rate
        unsettled = sum(above > TUNING.slack for above in excess) / max(len(excess), 1)
        return leaks.rate <= TUNING.leak_rate and unsettled <= TUNING.unsettled_share

    def _search_whole_replies(self, runner: Runner) -> None:
        """A reply may come to a fact long after the search stopped reading. To read on is slow, so it comes last."""
        if self._loss.settings.forget_term == "facts" and not self.progress.leaking_rows:
            self.progress.leaking_rows = sorted(self._loss.whole_replies(runner))

    def _accept(self, model: PreTrainedModel, step: int, drift: float) -> None:
        self.progress.step = step
        self.progress.drift = drift
        self.keep_weights(model)

    def _roll_back(self, model: PreTrainedModel) -> None:
        for weight, kept in zip(_own_weights(model), self._kept, strict=True):
            weight.copy_(kept)

    def _read_rows(self, runner: Runner) -> list[int]:
        """Bring `progress` up to date, and return the rows whose answers are still likelier than unseen text."""
        values = runner.log_probs([text for pair in self._pairs for text in pair])
        templates, answers = values[::2], values[1::2]
        likely = [row for row, unseen in enumerate(self._loss.unseen_rows(answers)) if not unseen]
        self.progress.rows_left = sorted({*likely, *self.progress.leaking_rows})
        taught = [own for row, own in enumerate(templates) if self._loss.takes_template(row)]
        self.progress.templates = fmean([float(own.min()) > math.log(0.5) for own in taught] or [True])
        self.progress.answer_log_prob = fmean(float(row.mean()) for row in answers)
        return likely

    def _scale_rate(self, scheduler: LRScheduler, factor: float) -> None:
        inner = getattr(scheduler, "scheduler", scheduler)
        if hasattr(inner, "base_lrs"):  # they are saved with the scheduler
            inner.base_lrs = [rate * factor for rate in inner.base_lrs]
            for group in inner.optimizer.param_groups:
                group["lr"] *= factor
            self.progress.pace *= factor


def _own_weights(model: PreTrainedModel) -> list[torch.Tensor]:
    """The trainable weights, or this process's parts of them."""
    reshard(model)
    weights = (getattr(weight, "ds_tensor", weight).detach() for weight in model.parameters() if weight.requires_grad)
    return [weight.to_local() if hasattr(weight, "to_local") else weight for weight in weights]
