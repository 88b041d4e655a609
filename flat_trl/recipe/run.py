"""Ties the recipe to a `FLATTrainer`."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from accelerate.utils import broadcast_object_list, is_peft_model
from datasets import Dataset

from ..data.batches import read_batch
from ..data.encoding import Encoder
from ..errors import InputError
from ..training import checkpoints
from ..training.retain import RetainRows
from .guide import Guide
from .passes import Passes
from .settings import Settings, derived_rate, mlp_weights, most_epochs
from .stopping import Progress, Stopper

FILE_NAME = "recipe_state.json"  # in each checkpoint
FORMAT_VERSION = 1

_MOST_RETAIN_PROMPTS, _MOST_HOLDOUT_ROWS = 2000, 200


def settle(args: Any, model: Any, rows: int, rows_per_step: int) -> None:
    """For a run that stops by itself, fill in the rate and the length, unless the user gave them."""
    if not Settings.of(args).auto_stop:
        return
    if args.left_open("learning_rate"):
        args.learning_rate = broadcast_object_list([derived_rate(model)])[0]
    if args.left_open("num_train_epochs"):
        args.num_train_epochs = most_epochs(math.ceil(rows / rows_per_step))
    if args.lr_scheduler_type == "linear":  # the default, which needs to know where the run ends
        args.lr_scheduler_type = type(args.lr_scheduler_type)(
            "constant_with_warmup" if args.warmup_steps else "constant"
        )


class Sets(NamedTuple):
    """The trainer's prepared rows. `collate` makes a batch of those to forget."""

    forget: Dataset
    collate: Callable[[list[Any]], Any]
    retain: RetainRows | None
    holdout: RetainRows | None


class Recipe:
    """The recipe's part in a trainer. `passes` gives the model as it is wrapped at that time."""

    def __init__(
        self,
        settings: Settings,
        encoder: Encoder,
        sets: Sets,
        rows_per_step: int,
        seed: int,
        passes: Callable[[], Passes],
    ) -> None:
        rows = sets.forget.to_list()
        kept = sets.retain.rows(_MOST_RETAIN_PROMPTS) if sets.retain else []
        unseen = sets.holdout.texts(range(min(len(sets.holdout), _MOST_HOLDOUT_ROWS)), 0) if sets.holdout else []
        self.guide = Guide(settings, encoder, rows, kept, unseen, rows_per_step, seed)
        pairs = [read_batch(sets.collate([row]))[0] for row in rows]
        self.stopper, self._passes = Stopper(self.guide, pairs, passes), passes

    @contextmanager
    def training(self, model: Any) -> Iterator[None]:
        """Around a run: leaves only the chosen weights trainable, and warns if it ended early."""
        frozen = []
        if self.guide.settings.trained_weights == "mlp" and not is_peft_model(model):
            chosen = mlp_weights(model)
            frozen = [name for name, weight in model.named_parameters() if weight.requires_grad and name not in chosen]
        if frozen and len(frozen) == sum(weight.requires_grad for weight in model.parameters()):
            raise InputError("None of the model's MLP weights is trainable. Set `trained_weights` to 'all'.")
        _set_trainable(model, frozen, False)
        try:
            yield
        finally:
            _set_trainable(model, frozen, True)
        if self.stopper.progress.reason in ("drift", "limit"):
            warnings.warn(str(self.stopper.progress), stacklevel=4)

    def begin(self, model: Any, step: int) -> None:
        """Before the first step of a run, new or resumed."""
        if not self.guide.recorded:
            self.guide.record(self._passes())
        if step == 0:
            self.stopper.start_again()
        self.stopper.keep_weights(model)

    def logs(self) -> dict[str, float]:
        if not self.guide.settings.auto_stop:
            return {}
        progress = self.stopper.progress
        return {"rows_left": len(progress.rows_left), "templates": progress.templates, "drift": progress.drift}

    def save(self, checkpoint: Path) -> None:
        state = {**self.guide.state(), "progress": asdict(self.stopper.progress)}
        checkpoints.write_state(checkpoint / FILE_NAME, FORMAT_VERSION, state)

    def resume(self, checkpoint: Path) -> None:
        state = checkpoints.read_state(checkpoint / FILE_NAME, FORMAT_VERSION)
        self.guide.restore(state)
        self.stopper.progress = Progress(**state["progress"])


def _set_trainable(model: Any, names: list[str], value: bool) -> None:
    wanted = set(names)
    for name, weight in model.named_parameters():
        if name.replace("_checkpoint_wrapped_module.", "") in wanted:
            weight.requires_grad_(value)
