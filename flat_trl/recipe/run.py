"""Ties the recipe to a `FLATTrainer`."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from accelerate.utils import broadcast_object_list
from datasets import Dataset
from safetensors.torch import load_file, save_file
from torch import Tensor

from ..data.batches import read_batch
from ..data.encoding import Encoder
from ..errors import InputError
from ..training import checkpoints
from ..training.reference import adapter_is_blank
from ..training.retain import RetainRows
from . import adapters, directions
from .guide import Guide
from .layers import chosen_matrices, derived_rate
from .passes import Passes
from .settings import Settings, most_epochs
from .stopping import Progress, Stopper

FILE_NAME, DIRECTIONS_FILE = "recipe_state.json", "recipe_directions.safetensors"  # in each checkpoint
FORMAT_VERSION = 1

_MOST_RETAIN_ROWS, _MOST_HOLDOUT_ROWS, _MOST_AIMED_ROWS = 2000, 200, 1000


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
        model: Any,
        encoder: Encoder,
        sets: Sets,
        seed: int,
        passes: Callable[[], Passes],
    ) -> None:
        rows = sets.forget.to_list()
        kept = sets.retain.rows(_MOST_RETAIN_ROWS) if sets.retain else []
        unseen = sets.holdout.texts(range(min(len(sets.holdout), _MOST_HOLDOUT_ROWS)), 0) if sets.holdout else []
        self.guide = Guide(settings, encoder, rows, kept, unseen, seed)
        pairs = [read_batch(sets.collate([row]))[0] for row in rows]
        self.stopper, self._passes = Stopper(self.guide, pairs, passes), passes
        self._retain, self._seed, self._directions = sets.retain, seed, dict[str, Tensor]()
        self._matrices = chosen_matrices(model)
        if not self._matrices and (settings.anchor_weight or settings.trained_weights == "mlp"):
            raise InputError(
                "None of the model's layers has a trainable matrix or a LoRA adapter. Add one, or set `anchor_weight` "
                "to 0 and `trained_weights` to 'all'."
            )
        new = settings.anchor_weight and adapter_is_blank(model)
        self._aimed = [name for name, matrix in self._matrices.items() if new and matrix.reader is not matrix.base]
        self._targets = [text for pair in pairs[:: math.ceil(len(pairs) / _MOST_AIMED_ROWS)] for text in pair]

    @contextmanager
    def training(self, model: Any) -> Iterator[None]:
        """Around a run: leaves only the chosen weights trainable, steers them, and warns if it ended early."""
        frozen = []
        if self.guide.settings.trained_weights == "mlp":
            chosen = {id(part.weight) for matrix in self._matrices.values() for part in matrix.trained}
            frozen = [name for name, own in model.named_parameters() if own.requires_grad and id(own) not in chosen]
        steered = self._matrices if self.guide.settings.anchor_weight else {}
        _set_trainable(model, frozen, False)
        try:
            with directions.avoided(steered, self._directions, self._aimed):
                yield
        finally:
            _set_trainable(model, frozen, True)
        if self.stopper.progress.reason in ("drift", "limit"):
            warnings.warn(str(self.stopper.progress), stacklevel=4)

    def begin(self, model: Any, step: int) -> None:
        """Before the first step of a run, new or resumed."""
        if not self.guide.recorded:
            settings, passes = self.guide.settings, self._passes()
            anchors = self.guide.record(passes)
            if settings.anchor_weight:
                if self._retain:
                    anchors += self._retain.texts(range(min(len(self._retain), _MOST_RETAIN_ROWS)), 0)
                found = directions.find(self._matrices, anchors, passes.read, settings.anchor_weight, self._seed)
                self._directions.update(found)
                if aimed := {name: self._matrices[name] for name in self._aimed}:
                    rows = adapters.aimed_rows(aimed, self._targets, passes.read, found, self._seed)
                    adapters.set_rows(model, aimed, rows)
        if step == 0:
            self.stopper.start_again()
        self.stopper.keep_weights(model)

    def logs(self) -> dict[str, float]:
        if not self.guide.settings.auto_stop:
            return {}
        progress = self.stopper.progress
        return {"rows_left": len(progress.rows_left), "templates": progress.templates, "drift": progress.drift}

    def save(self, checkpoint: Path) -> None:
        state = {**self.guide.state(), "progress": asdict(self.stopper.progress), "aimed": self._aimed}
        checkpoints.write_state(checkpoint / FILE_NAME, FORMAT_VERSION, state)
        save_file(self._directions, checkpoint / DIRECTIONS_FILE)

    def resume(self, checkpoint: Path) -> None:
        state = checkpoints.read_state(checkpoint / FILE_NAME, FORMAT_VERSION)
        self.guide.restore(state)
        self._directions.update(load_file(checkpoint / DIRECTIONS_FILE))
        self.stopper.progress, self._aimed = Progress(**state["progress"]), state["aimed"]


def _set_trainable(model: Any, names: list[str], value: bool) -> None:
    wanted = set(names)
    for name, weight in model.named_parameters():
        if name.replace("_checkpoint_wrapped_module.", "") in wanted:
            weight.requires_grad_(value)
