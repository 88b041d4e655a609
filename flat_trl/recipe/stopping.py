"""Watches a run: keeps the level of unseen text up to date, sets the pace, and ends the run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from transformers import TrainerCallback

from ..data.texts import Text
from .guide import Guide
from .layers import reshard
from .passes import Passes

CHECK_STEPS = 10
_RETREATS = 2  # times that the run goes back and halves its rate before it gives up
_MOST_PACE = 8.0
_SLOW = 0.25  # the least that the answers' mean log-probability should fall between two checks
_TEMPLATE_SHARE, _TEMPLATE_CHECKS = 0.95, 3


@dataclass
class Progress:
    """Where a run stands.

    Attributes:
        reason: Why it ended: `"forgotten"`, `"drift"`, or `"limit"` if it ran out of steps. `None` until then.
        step: The step of the weights that are kept.
        rows_left: The numbers of the rows that are still likelier than unseen text.
        templates: The share of rows that the model answers with their template.
        drift: In nats for each token, on the model's own answers to other prompts.
        pace: The factor on the learning rate.
    """

    rows_left: list[int]
    reason: str | None = None
    step: int = 0
    templates: float = 0.0
    drift: float = 0.0
    pace: float = 1.0
    retreats: int = 0
    checks_done: int = 0  # in a row, with no row left
    answer_log_prob: float = 0.0

    def __str__(self) -> str:
        left = f"Rows still likelier than unseen text: {len(self.rows_left)}."
        if self.reason == "forgotten":
            return f"Stopped at step {self.step}: every row now looks like text that the model never saw."
        if self.reason == "drift":
            return (
                f"Stopped, because other answers drifted past `drift_budget`. The weights of step {self.step} are "
                f"kept. {left} Raise `drift_budget` or `anchor_weight`, or give rows to retain."
            )
        return f"Stopped at the limit of {self.step} steps. {left} Raise `num_train_epochs` or `learning_rate`."


class Stopper(TrainerCallback):
    """Checks the model every few steps. `pairs` has each row's template and answer."""

    def __init__(self, guide: Guide, pairs: Sequence[list[Text]], passes: Callable[[], Passes]) -> None:
        self._guide, self._pairs, self._passes = guide, pairs, passes
        self._kept: list[torch.Tensor] = []
        self.start_again()

    def start_again(self) -> None:
        self.progress = Progress(list(range(len(self._pairs))))

    def keep_weights(self, model: Any) -> None:
        """Copy this process's trainable weights to the host."""
        if self._guide.settings.auto_stop:
            self._kept.clear()
            self._kept.extend(weight.to("cpu", copy=True) for weight in _own_weights(model))

    def on_step_end(self, args: Any, state: Any, control: Any, model: Any, lr_scheduler: Any, **_: Any) -> None:
        step, progress, passes = state.global_step, self.progress, self._passes()
        regular, last = step % CHECK_STEPS == 0, control.should_training_stop
        if regular:
            self._guide.measure_level(passes)
        # Checkpoints are checked too, so that each holds weights which a resumed run may go back to.
        if not self._guide.settings.auto_stop or not (regular or last or control.should_save):
            return
        drift = self._guide.measure_drift(passes)
        if not drift <= self._guide.settings.drift_budget:
            for weight, kept in zip(_own_weights(model), self._kept, strict=True):
                weight.copy_(kept)
            progress.retreats += 1
            # DeepSpeed steps a copy of the weights, so there the run cannot go on from these.
            if progress.retreats > _RETREATS or last or args.deepspeed_plugin is not None:
                progress.reason = "drift"
            else:
                self._change_pace(lr_scheduler, 0.5)
        else:
            progress.step, progress.drift = step, drift
            self.keep_weights(model)
            steps_per_epoch = state.max_steps / max(state.num_train_epochs, 1)
            if step % (CHECK_STEPS * math.ceil(steps_per_epoch / CHECK_STEPS)) == 0:
                self._judge(passes, lr_scheduler)
        if progress.reason == "drift" or (last and progress.reason is None):
            self._read_rows(passes)
            progress.reason = progress.reason or ("limit" if progress.rows_left else "forgotten")
        if progress.reason is not None:
            control.should_training_stop = True

    def _judge(self, passes: Passes, scheduler: Any) -> None:
        progress, settings, before = self.progress, self._guide.settings, self.progress.answer_log_prob
        self._read_rows(passes)
        progress.checks_done = 0 if progress.rows_left else progress.checks_done + 1
        says_them = progress.templates >= _TEMPLATE_SHARE or settings.template_term != "log"
        if progress.checks_done >= (1 if says_them else _TEMPLATE_CHECKS):
            progress.reason = "forgotten"
        slow = len(progress.rows_left) > len(self._pairs) / 2 and before - progress.answer_log_prob < _SLOW
        slow = slow and progress.step > CHECK_STEPS  # an adapter starts slowly, and gathers speed by itself
        if slow and not progress.retreats and progress.drift < settings.drift_budget / 4 and progress.pace < _MOST_PACE:
            self._change_pace(scheduler, 2.0)

    def _read_rows(self, passes: Passes) -> None:
        values = passes.log_probs([text for pair in self._pairs for text in pair], share_starts=2)
        templates, answers = values[::2], values[1::2]
        unseen = self._guide.unseen_rows([answer for _, answer in self._pairs], answers)
        self.progress.rows_left = [number for number, there in enumerate(unseen) if not there]
        self.progress.templates = fmean(min(row) > math.log(0.5) for row in templates)
        self.progress.answer_log_prob = fmean(map(fmean, answers))

    def _change_pace(self, scheduler: Any, factor: float) -> None:
        inner = getattr(scheduler, "scheduler", scheduler)
        if hasattr(inner, "base_lrs"):  # they are saved with the scheduler
            inner.base_lrs = [rate * factor for rate in inner.base_lrs]
            for group in inner.optimizer.param_groups:
                group["lr"] *= factor
            self.progress.pace *= factor


def _own_weights(model: Any) -> list[torch.Tensor]:
    """The trainable weights, or this process's parts of them."""
    reshard(model)
    weights = (getattr(weight, "ds_tensor", weight).detach() for weight in model.parameters() if weight.requires_grad)
    return [weight.to_local() if hasattr(weight, "to_local") else weight for weight in weights]
