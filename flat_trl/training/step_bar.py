"""Shows training as a bar that counts to the step at which the run is expected to end, and starts with the first."""

import logging
from collections.abc import Callable
from typing import Any

from transformers import (
    PrinterCallback,
    ProgressCallback,
    Trainer,
    TrainerCallback,
    TrainerControl,
    TrainerState,
    TrainingArguments,
)

from ..inference.processes import progress_bar

logger = logging.getLogger(__name__)

_SHOWN = {"loss": "loss {:.3f}", "rows_left": "rows left {}", "drift": "drift {:.2f}"}


class EstimatedProgress(ProgressCallback):
    """`Trainer`'s own bar, for a run that stops by itself. The time before the first step is left out of its rate."""

    def __init__(self, expected: Callable[[TrainerState], int]) -> None:
        super().__init__()
        self._expected = expected

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self.training_bar: Any = None

    def on_step_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if state.is_world_process_zero:
            if self.training_bar is None:
                super().on_train_begin(args, state, control)
            self.training_bar.total = self._expected(state)

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self.training_bar is not None:
            super().on_train_end(args, state, control)


class StepBar(TrainerCallback):
    """For a workflow: a bar and plain log lines, in place of `Trainer`'s dictionaries."""

    def __init__(self, expected: Callable[[TrainerState], int]) -> None:
        self._expected, self._is_new = expected, True
        self._bar = progress_bar(0, "", hidden=True)

    def on_step_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if self._is_new:
            self._bar, self._is_new = progress_bar(state.max_steps, "Training", "step", hidden=args.disable_tqdm), False
        self._bar.total = self._expected(state)

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self._bar.update(state.global_step - self._bar.n)

    def on_log(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, logs: dict[str, float], **_: Any
    ) -> None:
        if "loss" in logs:
            values = (form.format(logs[name]) for name, form in _SHOWN.items() if name in logs)
            self._bar.clear()
            logger.info("  Step %d: %s", state.global_step, ", ".join(values))

    def on_train_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self._bar.close()


def use_step_bar(trainer: Trainer) -> None:
    """Unless the user asked for the library's own log with `log_level`."""
    if trainer.args.log_level not in ("info", "debug"):
        trainer.remove_callback(PrinterCallback)
        trainer.remove_callback(ProgressCallback)
        trainer.add_callback(StepBar(getattr(trainer, "_expected_steps", lambda state: state.max_steps)))
