"""Ties the recipe to a `FLATTrainer`."""

import math
import random
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from accelerate.utils import broadcast_object_list
from datasets import Dataset
from safetensors.torch import load_file, save_file
from torch import Tensor

from ..data.batches import read_batch
from ..data.encoding import Encoder
from ..errors import InputError
from ..probes.runner import Runner
from ..training import checkpoints
from ..training.reference import adapter_is_blank
from ..training.retain import RetainRows
from . import adapters, directions
from .guide import Data, Guide
from .layers import chosen_matrices, derived_rate, preconditioned_rate
from .settings import Settings, most_epochs
from .stopping import Progress, Stopper
from .tuning import TUNING

FILE_NAME, DIRECTIONS_FILE = "recipe_state.json", "recipe_directions.safetensors"  # in each checkpoint
RETAIN_FILE = "recipe_retain_set.safetensors"
FORMAT_VERSION = 2

_MOST_RETAIN_ROWS, _MOST_HOLDOUT_ROWS = 2000, 200


def keeps_direction(args: Any) -> bool:
    """Whether `ScalarAdam` takes the place of AdamW. Another optimizer that the user chose stays."""
    return Settings.of(args).keeps_direction and args.optim in ("adamw_torch", "adamw_torch_fused")


def settle(args: Any, model: Any, rows: int, rows_per_step: int) -> None:
    """For a run that stops by itself, fill in the rate and the length, unless the user gave them."""
    if keeps_direction(args) and args.max_grad_norm == type(args).max_grad_norm:
        args.max_grad_norm = 0.0  # the optimizer bounds its own steps, and must see the gradient shrink
    if not Settings.of(args).auto_stop:
        return
    if args.left_open("learning_rate"):
        rate = preconditioned_rate(model)[0] if keeps_direction(args) else derived_rate(model)
        args.learning_rate = broadcast_object_list([rate])[0]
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
    """The preset's part in a trainer. `runner` gives the model as it is wrapped at that time."""

    def __init__(
        self, args: Any, model: Any, encoder: Encoder, sets: Sets, rows_per_step: int, runner: Callable[[], Runner]
    ) -> None:
        settings, rows = Settings.of(args), sets.forget.to_list()
        pairs = [read_batch(sets.collate([row]))[0] for row in rows]
        retain, holdout = (
            own.texts(range(min(len(own), most)), 0) if own else []
            for own, most in ((sets.retain, _MOST_RETAIN_ROWS), (sets.holdout, _MOST_HOLDOUT_ROWS))
        )
        data = Data(rows, [answer for _, answer in pairs], retain, holdout)
        self.guide = Guide(settings, encoder, data, rows_per_step, args.seed)
        self.stopper, self._runner = Stopper(self.guide, pairs, runner), runner
        self._seed, self._directions = args.seed, dict[str, Tensor]()
        self._matrices = chosen_matrices(model)
        if not self._matrices and (settings.anchor_weight or settings.trained_weights == "mlp"):
            raise InputError(
                "None of the model's layers has a trainable matrix or a LoRA adapter. Add one, or set `anchor_weight` "
                "to 0 and `trained_weights` to 'all'."
            )
        new_adapter = keeps_direction(args) and adapter_is_blank(model)
        self._column_length = broadcast_object_list([preconditioned_rate(model)[1] if new_adapter else 0.0])[0]
        # DeepSpeed allows no backward pass but its own.
        self._measures_outputs = settings.anchor_weight > 0 and args.deepspeed_plugin is None
        self.migrated = False  # whether the run resumes a checkpoint of format 1, whose optimizer was another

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
            with directions.avoided(steered, self._directions):
                yield
        finally:
            _set_trainable(model, frozen, True)
        if self.stopper.progress.reason in ("drift", "stalled", "limit"):
            warnings.warn(str(self.stopper.progress), stacklevel=4)

    def begin(self, model: Any, step: int) -> None:
        """Before the first step of a run, new or resumed."""
        if not self.guide.recorded:
            weight = self.guide.settings.anchor_weight
            watching = partial(directions.measured, self._matrices, self._directions, weight, self._seed)
            self.guide.record(self._runner(), watching)
            if self._measures_outputs:
                self._measure_outputs()
            if self._column_length and step == 0:
                adapters.start_from_zero(model, self._matrices, self._column_length, self._seed, self._directions)
        if step == 0 or self.migrated:
            self.stopper.start_again()
            self.stopper.progress.step = step
        self.stopper.keep_weights(model)

    def _measure_outputs(self) -> None:
        texts = self.guide.retain_set.synthetic
        sample = random.Random(self._seed).sample(texts, min(len(texts), TUNING.fisher_texts))
        values = self._runner().sampled_log_likelihoods(sample, self._seed)
        weight = TUNING.output_share * self.guide.settings.anchor_weight
        self._directions.update(directions.output_preconditioners(self._matrices, values, weight, self._seed))

    def logs(self) -> dict[str, float]:
        if not self.guide.settings.auto_stop:
            return {}
        progress = self.stopper.progress
        shares = {"templates": progress.templates, "leak_rate": progress.leak_rate}
        return {"rows_left": len(progress.rows_left), **shares, "drift": progress.drift}

    def save(self, checkpoint: Path) -> None:
        state, tensors = self.guide.state()
        state["progress"] = asdict(self.stopper.progress)
        checkpoints.write_state(checkpoint / FILE_NAME, FORMAT_VERSION, state)
        save_file(self._directions, checkpoint / DIRECTIONS_FILE)
        save_file(tensors, checkpoint / RETAIN_FILE)

    def resume(self, checkpoint: Path) -> None:
        """Format 1 has no retain set. Its weights and its step go on, and the rest is recorded from those weights."""
        state = checkpoints.read_state(checkpoint / FILE_NAME, FORMAT_VERSION)
        self.migrated = state["format_version"] == 1
        if not self.migrated:
            self.guide.restore(state, load_file(checkpoint / RETAIN_FILE))
            self._directions.update(load_file(checkpoint / DIRECTIONS_FILE))
            self.stopper.progress = Progress(**state["progress"])


def _set_trainable(model: Any, names: list[str], value: bool) -> None:
    wanted = set(names)
    for name, weight in model.named_parameters():
        if name.replace("_checkpoint_wrapped_module.", "") in wanted:
            weight.requires_grad_(value)
