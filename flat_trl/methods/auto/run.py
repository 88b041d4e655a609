"""The life cycle of a run of the preset."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

import torch
from accelerate.utils import broadcast_object_list, gather_object
from torch import Tensor
from transformers import PreTrainedModel, TrainerState

from ...data.texts import Text
from ...errors import InputError, UnfinishedWarning
from ...inference.runner import Runner
from ...inference.token_values import MIN_K_SHARE
from ...models.preparing import adapter_is_blank
from ..base import ExtraTexts, LossInputs, Run, RunContext
from ..matrices import training_only
from . import adapters, preconditioner, state
from .equations import Equations
from .erasing import Erasing
from .examples import Examples
from .layers import chosen_matrices, wide_rank
from .loss import AutoLoss
from .optimizer import ExampleGradients, GaussNewton
from .settings import Settings
from .stopping import Progress, Stopping
from .tuning import TUNING

logger = logging.getLogger(__name__)


class AutoRun(Run):
    """Holds the examples, the loss, the preconditioner and the stopping rule."""

    def __init__(self, settings: Settings, context: RunContext) -> None:
        args, model, data = context.args, context.model, context.data()
        self._preset, self._runner, self._seed, self._holdout = settings, context.runner, args.seed, data.holdout
        self.examples = Examples(data, context.encoder, args.seed)
        self.loss = AutoLoss(settings, self.examples, context.rows_per_step, args.seed)
        super().__init__(self.losses, {})
        self._equations = Equations()
        self.bases: dict[str, Tensor] = {}
        self._is_prepared = False
        self._matrices = chosen_matrices(model)
        if not self._matrices and (settings.anchor_weight or settings.trained_weights == "mlp"):
            raise InputError(
                "The `auto` preset trains linear layers, but no expert, router or embedding, and none is trainable. "
                "Add LoRA `target_modules` such as 'all-linear', or set `preset='paper'`."
            )
        has_own = settings.replaces_optimizer(args) and not context.has_optimizer
        self._starts_adapter = broadcast_object_list([has_own and adapter_is_blank(model)])[0]
        # A new adapter's `lora_A` becomes the basis, and `lora_B` moves. In a trained one, `lora_A` moves in the basis.
        layers = {name: own.writer if self._starts_adapter else own.reader for name, own in self._matrices.items()}
        self._gradients = ExampleGradients(layers if has_own else {}, self.bases)
        self._rank = wide_rank(model) if self._starts_adapter else TUNING.rank
        self._erasing_ranks = self._choose_erasing_ranks(has_own)
        epochs = TUNING.erasing_epochs * any(self._erasing_ranks.values())
        self._erasing = Erasing(self.examples, self._gradients, self._rank, epochs)
        self.stopping = Stopping(settings, self.examples, self.loss, context.runner, self._erasing)
        self.callbacks = [self.stopping, self._gradients]
        if has_own:
            limit = TUNING.longest_step if settings.auto_stop else args.learning_rate
            self.optimizer = GaussNewton, {"lr": limit, "gradients": self._gradients, "equations": self._equations}

    def _choose_erasing_ranks(self, has_own: bool) -> dict[str, int]:
        """A row for each token of a fact, or those that a new adapter has to spare."""
        if self._starts_adapter:
            return {name: max(own.rank - self._rank, 0) for name, own in self._matrices.items()}
        tokens = sum(len(text.targets) for text in self.examples.row_facts()) if has_own else 0
        return dict.fromkeys(self._matrices, min(tokens, TUNING.erasing_rank))

    @property
    def progress(self) -> Progress | None:
        return self.stopping.progress if self._preset.auto_stop else None

    def expected_steps(self, state: TrainerState) -> int:
        return self.stopping.expected_steps(state) if self._preset.auto_stop else super().expected_steps(state)

    @contextmanager
    def training(self, model: PreTrainedModel) -> Iterator[None]:
        """Around a run: leaves only the chosen weights trainable, preconditions them, and warns if it ended early."""
        settings = self._preset
        every = [part for matrix in self._matrices.values() for part in matrix.trained]
        trained = self._gradients.layers.values() or every
        freezing = training_only(model, trained) if settings.trained_weights == "mlp" else nullcontext()
        stepping = (
            self._gradients.collecting() if self.optimizer else preconditioner.applied(self._matrices, self.bases)
        )
        with freezing, stepping:
            yield
        if self.stopping.progress.reason in ("drift", "limit"):
            warnings.warn(str(self.stopping.progress), UnfinishedWarning, stacklevel=4)

    def prepare(self, model: PreTrainedModel, step: int) -> None:
        if step == 0:
            self.stopping.progress = Progress(self.stopping.progress.rows_left)
        self.examples.meet(self._runner())
        if self._is_prepared:
            return
        self._is_prepared = True
        runner, weight = self._runner(), self._preset.anchor_weight
        logger.info("Writing paraphrases and a retain set")
        share = dict(list(self._matrices.items())[runner.shard.process :: runner.shard.processes])
        discriminant = preconditioner.Discriminant(share, weight, self._seed)
        size, paraphrases = self._preset.anchor_samples, self._preset.forget_term == "facts"
        keeping = partial(discriminant.keeping, runner.scorer.without_padding) if weight else None
        self.examples.write(runner, size, keeping, paraphrases)
        if self._holdout:  # a fact is to end as unlikely as the hard tokens of rows that the model never saw
            hard = [
                own.sort().values[: max(1, int(MIN_K_SHARE * len(own)))].mean()
                for own in runner.log_probs(self._holdout)
            ]
            self.loss.floor = min(TUNING.floor, float(torch.stack(hard).median()))
        if not weight or (self._starts_adapter and step > 0):
            return
        bases = dict(gather_object(list(self._measured_bases(discriminant, runner).items())))
        if self._starts_adapter:
            adapters.start_from(model, self._matrices, bases)
        else:
            self.bases.update(bases)

    def _measured_bases(self, discriminant: preconditioner.Discriminant, runner: Runner) -> dict[str, Tensor]:
        """This process's share of them. The rows for erasing come last."""
        ranks = {
            name: min(own.rank, self._rank) if self._starts_adapter else self._rank
            for name, own in self._matrices.items()
        }
        with discriminant.forgetting(runner.scorer.without_padding, ranks, TUNING.emphasis) as bases:
            runner.record(self.examples.to_forget(TUNING.basis_texts), tokens=1)
        if not any(self._erasing_ranks.values()):
            return bases
        texts = [text for text in map(self._erasing.targets_in, self.examples.row_facts()) if text.targets]
        with discriminant.forgetting(runner.scorer.at_targets, self._erasing_ranks, emphasis=0) as erasing:
            runner.record(texts, tokens=1)
        return {name: torch.cat([basis, erasing[name]]) for name, basis in bases.items()}

    def losses(self, inputs: LossInputs) -> Tensor:
        rows = self.loss.erasing_terms(inputs, self._erasing) if self._erasing.is_on else self.loss.terms(inputs)
        terms = [term for own in rows for term in own]
        values, tokens = torch.stack([term.value for term in terms]), inputs.all_scores.own_tokens
        self._gradients.watch(values, [term.tokens(tokens) for term in terms], [term.retained for term in terms])
        return torch.stack([own.sum() for own in values.split(list(map(len, rows)))]).to(inputs.all_scores.mask.device)

    def extra_texts(self, forget: Sequence[Text], positions: Sequence[int]) -> ExtraTexts:
        self._gradients.begin_pass()
        return self.loss.extra_texts(() if self._erasing.is_on else positions)

    def logs(self) -> dict[str, float]:
        if (progress := self.progress) is None:
            return {}
        shares = {"templates": progress.templates, "leak_rate": progress.leak_rate}
        return {"rows_left": len(progress.rows_left), **shares, "drift": progress.drift}

    def save(self, checkpoint: Path) -> None:
        state.save(checkpoint, self.examples, self.bases, self._equations, self.loss.floor, self.stopping.progress)

    def resume(self, checkpoint: Path) -> None:
        version, restored = state.restore(checkpoint, self.examples, self.bases, self._equations)
        self.restores_optimizer = version == state.FORMAT_VERSION  # the others had another optimizer
        if restored and self._preset.anchor_weight and bool(self.bases) == self._starts_adapter:
            raise InputError(f"To resume {checkpoint}, give the model and the `peft_config` that its run began with.")
        if restored:
            self.loss.floor, self.stopping.progress = restored
            self._is_prepared = True
