"""The life cycle of a run of the preset."""

import random
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from functools import partial
from pathlib import Path

import torch
from accelerate.utils import broadcast_object_list
from safetensors.torch import load_file, save_file
from torch import Tensor
from transformers import PreTrainedModel

from ...data.texts import Text
from ...errors import InputError, UnfinishedWarning
from ...models.preparing import adapter_is_blank
from ...outputs import read_checkpoint_state, write_versioned
from ..base import ExtraTexts, Run, RunContext
from ..matrices import training_only
from . import adapters, preconditioner
from .adversary import Adversary
from .early_stopping import EarlyStopping, Progress
from .layers import chosen_matrices, is_narrow_adapter, preconditioned_rate
from .loss import AutoLoss
from .optimizer import ScalarAdam
from .settings import Settings
from .subject_keys import mentions, subject_keys
from .tuning import TUNING

FILE_NAME, PRECONDITIONERS_FILE = "recipe_state.json", "recipe_directions.safetensors"  # in each checkpoint
RETAIN_FILE, ADVERSARY_FILE = "recipe_retain_set.safetensors", "recipe_adversary.safetensors"
FORMAT_VERSION = 2


class AutoRun(Run):
    """Holds the loss with what it recorded, the preconditioners, and early stopping."""

    def __init__(self, settings: Settings, context: RunContext) -> None:
        args = context.args
        model = context.model
        data = context.data()
        self._auto_loss = AutoLoss(settings, context.encoder, data, context.rows_per_step, args.seed)
        super().__init__(self._auto_loss.losses, {})
        self.early_stopping = EarlyStopping(self._auto_loss, data.pairs, context.runner)
        self._adversary = Adversary(self._auto_loss, model, context.runner, args.seed)
        self.callbacks = [self._adversary, self.early_stopping]
        self.optimizer = ScalarAdam if settings.replaces_optimizer(args) else None
        self._runner = context.runner
        self._seed = args.seed
        self._preconditioners: dict[str, Tensor] = {}
        self._matrices = chosen_matrices(model)
        if not self._matrices and (settings.anchor_weight or settings.trained_weights == "mlp"):
            raise InputError(
                "None of the model's layers has a trainable matrix or a LoRA adapter. Add one, or set `anchor_weight` "
                "to 0 and `trained_weights` to 'all'."
            )
        new_adapter = settings.replaces_optimizer(args) and adapter_is_blank(model)
        self._column_length = broadcast_object_list([preconditioned_rate(model)[1] if new_adapter else 0.0])[0]

    @property
    def _measures_outputs(self) -> bool:
        return self._auto_loss.settings.anchor_weight > 0 and self._runner().has_gradients

    @property
    def progress(self) -> Progress | None:
        return self.early_stopping.progress if self._auto_loss.settings.auto_stop else None

    @contextmanager
    def training(self, model: PreTrainedModel) -> Iterator[None]:
        """Around a run: leaves only the chosen weights trainable, preconditions them, and warns if it ended early."""
        settings = self._auto_loss.settings
        freezing = training_only(model, self._matrices.values()) if settings.trained_weights == "mlp" else nullcontext()
        with freezing, preconditioner.applied(self._matrices if settings.anchor_weight else {}, self._preconditioners):
            yield
        if self.early_stopping.progress.reason in ("drift", "stalled", "limit"):
            warnings.warn(str(self.early_stopping.progress), UnfinishedWarning, stacklevel=4)

    def prepare(self, model: PreTrainedModel, step: int) -> None:
        if not self._auto_loss.recorded:
            weight = self._auto_loss.settings.anchor_weight
            watching = partial(
                preconditioner.measuring_inputs, self._matrices, self._preconditioners, weight, self._seed
            )
            self._auto_loss.record(self._runner(), watching)
            if self._measures_outputs:
                self._measure_outputs()
            if weight and not any(map(is_narrow_adapter, self._matrices.values())):  # keys would use up its rank
                self._boost_subjects()
            if self._column_length and step == 0:
                self._start_adapter(model)
        if step == 0 or not self.restores_optimizer:
            self.early_stopping.start_again()
            self.early_stopping.progress.step = step
        self.early_stopping.keep_weights(model)

    def _measure_outputs(self) -> None:
        texts = self._auto_loss.retain_set.synthetic + self._auto_loss.retain_set.contrasts
        sample = random.Random(self._seed).sample(texts, min(len(texts), TUNING.fisher_texts))
        values = self._runner().sampled_log_likelihoods(sample, self._seed)
        weight = TUNING.output_share * self._auto_loss.settings.anchor_weight
        self._preconditioners.update(preconditioner.output_preconditioners(self._matrices, values, weight, self._seed))

    def _boost_subjects(self) -> None:
        loss, runner = self._auto_loss, self._runner()
        texts = mentions(loss.wordings.found, loss.request, loss.facts, runner, self._seed)
        for name, keys in subject_keys(self._matrices, texts, runner).items():
            if name in self._preconditioners:
                boost = preconditioner.subject_boost(keys, self._preconditioners[name], TUNING.subject_boost)
                self._preconditioners[name + preconditioner.SUBJECTS] = boost

    def _start_adapter(self, model: PreTrainedModel) -> None:
        matrices, seed, sketches = self._matrices, self._seed, {}
        if self._measures_outputs:
            found = self._auto_loss.wordings.found
            sample = random.Random(seed).sample(found, min(len(found), TUNING.fisher_texts))
            batches = self._runner().with_gradients([wording.text for wording in sample])
            losses = (torch.stack([sample[n].loss(own) for n, own in batch.items()]).sum() for batch in batches)
            sketches = adapters.gradient_sketches(matrices, losses, seed, self._preconditioners)
        adapters.start_from_zero(model, matrices, self._column_length, seed, self._preconditioners, sketches)

    def extra_texts(self, forget: Sequence[Text], positions: Sequence[int]) -> ExtraTexts:
        return self._auto_loss.extras(positions).for_scorer()

    def logs(self) -> dict[str, float]:
        if not self._auto_loss.settings.auto_stop:
            return {}
        progress = self.early_stopping.progress
        shares = {"templates": progress.templates, "leak_rate": progress.leak_rate}
        return {"rows_left": len(progress.rows_left), **shares, "drift": progress.drift}

    def save(self, checkpoint: Path) -> None:
        state, tensors = self._auto_loss.state()
        state["progress"] = asdict(self.early_stopping.progress)
        write_versioned(checkpoint / FILE_NAME, FORMAT_VERSION, state)
        save_file(self._preconditioners, checkpoint / PRECONDITIONERS_FILE)
        save_file(tensors, checkpoint / RETAIN_FILE)
        if self._auto_loss.by_heart:
            save_file(self._adversary.state(), checkpoint / ADVERSARY_FILE)

    def resume(self, checkpoint: Path) -> None:
        """Format 1 has no retain set. Its weights and its step go on, and the rest is recorded from those weights."""
        state = read_checkpoint_state(checkpoint / FILE_NAME, FORMAT_VERSION)
        self.restores_optimizer = state["format_version"] > 1  # format 1 had another optimizer
        if state["format_version"] > 1:
            self._auto_loss.restore(state, load_file(checkpoint / RETAIN_FILE))
            self._preconditioners.update(load_file(checkpoint / PRECONDITIONERS_FILE))
            self.early_stopping.progress = Progress(**state["progress"])
        if self._auto_loss.by_heart:
            self._adversary.restore(load_file(checkpoint / ADVERSARY_FILE))
