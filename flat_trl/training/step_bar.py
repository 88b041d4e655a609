"""Shows a workflow's training as a bar and plain log lines, in place of `Trainer`'s dictionaries."""

import logging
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


class StepBar(TrainerCallback):
    def on_train_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        self._bar = progress_bar(state.max_steps, "Training", "step", hidden=args.disable_tqdm)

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
        trainer.add_callback(StepBar())
