"""The life cycle of a run of the preset."""

import logging
import random
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

import torch
from accelerate.utils import broadcast_object_list
from torch import Tensor
from transformers import PreTrainedModel

from ...data.texts import Text
from ...errors import InputError, UnfinishedWarning
from ...inference.runner import Runner
from ...inference.token_values import MIN_K_SHARE
from ...models.preparing import adapter_is_blank
from ..base import ExtraTexts, Run, RunContext
from ..matrices import training_only
from . import adapters, preconditioner, state
from .examples import Examples, Item
from .layers import chosen_matrices, is_narrow_adapter, preconditioned_rate
from .loss import AutoLoss
from .optimizer import ScalarAdam
from .settings import Settings
from .stopping import Progress, Stopping
from .subject_keys import key_texts, subject_keys
from .tuning import TUNING

logger = logging.getLogger(__name__)


class AutoRun(Run):
    """Holds the examples, the loss, the preconditioners and the stopping rule."""

    def __init__(self, settings: Settings, context: RunContext) -> None:
        args, model, data = context.args, context.model, context.data()
        self._preset, self._runner, self._seed, self._holdout = settings, context.runner, args.seed, data.holdout
        self.examples = Examples(data, context.encoder, args.seed)
        self.loss = AutoLoss(settings, self.examples, context.rows_per_step, args.seed)
        super().__init__(self.loss, {})
        self.stopping = Stopping(settings, self.examples, self.loss, list(data.pairs), context.runner)
        self.callbacks = [self.stopping]
        self.optimizer = ScalarAdam if settings.replaces_optimizer(args) else None
        self.preconditioners: dict[str, Tensor] = {}
        self._is_prepared = False
        self._matrices = chosen_matrices(model)
        if not self._matrices and (settings.anchor_weight or settings.trained_weights == "mlp"):
            raise InputError(
                "None of the model's layers has a trainable matrix or a LoRA adapter. Add one, or set `anchor_weight` "
                "to 0 and `trained_weights` to 'all'."
            )
        new_adapter = settings.replaces_optimizer(args) and adapter_is_blank(model)
        self._column_length = broadcast_object_list([preconditioned_rate(model)[1] if new_adapter else 0.0])[0]

    @property
    def progress(self) -> Progress | None:
        return self.stopping.progress if self._preset.auto_stop else None

    @contextmanager
    def training(self, model: PreTrainedModel) -> Iterator[None]:
        """Around a run: leaves only the chosen weights trainable, preconditions them, and warns if it ended early."""
        settings = self._preset
        freezing = training_only(model, self._matrices.values()) if settings.trained_weights == "mlp" else nullcontext()
        with freezing, preconditioner.applied(self._matrices if settings.anchor_weight else {}, self.preconditioners):
            yield
        if self.stopping.progress.reason in ("drift", "limit"):
            warnings.warn(str(self.stopping.progress), UnfinishedWarning, stacklevel=4)

    def prepare(self, model: PreTrainedModel, step: int) -> None:
        if step == 0:
            self.stopping.progress = Progress(self.stopping.progress.rows_left)
        if self._is_prepared:
            return
        self._is_prepared = True
        runner, weight = self._runner(), self._preset.anchor_weight
        logger.info("Writing paraphrases and a retain set")
        watching = partial(preconditioner.measuring_inputs, self._matrices, self.preconditioners, weight, self._seed)
        self.examples.write(
            runner, self._preset.anchor_samples, watching if weight else None, self._preset.forget_term == "facts"
        )
        if self._holdout:  # a fact is to end as unlikely as the hard tokens of rows that the model never saw
            hard = [
                own.sort().values[: max(1, int(MIN_K_SHARE * len(own)))].mean()
                for own in runner.log_probs(self._holdout)
            ]
            self.loss.floor = min(TUNING.floor, float(torch.stack(hard).median()))
        measures_outputs = weight > 0 and runner.has_gradients
        if measures_outputs:
            values = runner.sampled_log_likelihoods(self._sample(self.examples.retained.items), self._seed)
            factors = preconditioner.output_preconditioners(
                self._matrices, values, TUNING.output_share * weight, self._seed
            )
            self.preconditioners.update(factors)
        if weight and not any(map(is_narrow_adapter, self._matrices.values())):  # keys would use up its rank
            self._steer_to_subjects(runner)
        if self._column_length and step == 0:
            sketches = self._gradient_sketches() if measures_outputs else {}
            adapters.start_from_zero(
                model, self._matrices, self._column_length, self._seed, self.preconditioners, sketches
            )

    def _steer_to_subjects(self, runner: Runner) -> None:
        for name, keys in subject_keys(self._matrices, key_texts(self.examples, runner, self._seed), runner).items():
            if name in self.preconditioners:
                boost = preconditioner.subject_boost(keys, self.preconditioners[name], TUNING.subject_boost)
                self.preconditioners[name + preconditioner.SUBJECTS] = boost

    def _sample(self, items: list[Item]) -> list[Item]:
        return random.Random(self._seed).sample(items, min(len(items), TUNING.fisher_texts))

    def _gradient_sketches(self) -> dict[str, Tensor]:
        facts, declined = self._sample(self.examples.suppressed.items), self._sample(self.examples.declined.items)
        terms: list[Callable[[Tensor], Tensor]] = [
            *(partial(self.loss.fact_term, facts=one) for one in facts),
            *[self.loss.template_term] * len(declined),
        ]
        batches = self._runner().with_gradients([*(one.text for one in facts), *declined])
        losses = (torch.stack([terms[n](own) for n, own in batch.items()]).sum() for batch in batches)
        return adapters.gradient_sketches(self._matrices, losses, self._seed, self.preconditioners)

    def extra_texts(self, forget: Sequence[Text], positions: Sequence[int]) -> ExtraTexts:
        return self.loss.extra_texts(positions)

    def logs(self) -> dict[str, float]:
        if (progress := self.progress) is None:
            return {}
        shares = {"templates": progress.templates, "leak_rate": progress.leak_rate}
        return {"rows_left": len(progress.rows_left), **shares, "drift": progress.drift}

    def save(self, checkpoint: Path) -> None:
        state.save(checkpoint, self.examples, self.preconditioners, self.loss.floor, self.stopping.progress)

    def resume(self, checkpoint: Path) -> None:
        version, restored = state.restore(checkpoint, self.examples, self.preconditioners)
        self.restores_optimizer = version > 1  # format 1 had another optimizer
        if restored:
            self.loss.floor, self.stopping.progress = restored
            self._is_prepared = True
