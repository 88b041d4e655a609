"""What a method is: a loss with what it needs, and the life cycle of one run."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer
from transformers import PreTrainedModel, TrainerCallback, TrainerState
from trl import DPOConfig

from ..data.questions import Row
from ..data.texts import Text
from ..data.tokenization import Encoder
from ..inference.runner import Runner
from ..scoring import Scores

if TYPE_CHECKING:
    from .auto.stopping import Progress

Loss = TypeVar("Loss", bound=Callable[..., Tensor])

FORGET, PAIR, BOTH = ("rejected",), ("chosen", "rejected"), ("rejected", "retain")  # the parts that most losses read
METHODS: dict[str, "Method"] = {}


@dataclass
class LossInputs:
    """What a loss is made of. Each function of a part returns a `(rows,)` tensor.

    Attributes:
        scores: By part: `rejected` and `chosen` after the forget prompt; `retain`, a retain row; and `random`, another
            retain row's completion after the forget prompt.
        reference: By part, the original model's log-probability of the response.
        retain_kl: KL(original || this model), summed over the retain row's response.
        forget: The rows' answers to forget, and `positions` their places among all rows of the run.
        all_scores: Those of every text of the batch, which end in the run's `ExtraTexts`.
        counted: How many of the rows count. The others fill up a short batch.
        original: The original model's scores of the method's `original_part`.
    """

    scores: dict[str, Scores]
    reference: dict[str, Tensor]
    retain_kl: Tensor
    forget: Sequence[Text]
    positions: Sequence[int]
    all_scores: Scores
    counted: int
    original: Scores | None = None

    @cached_property
    def logits(self) -> Tensor:
        """`(tokens, vocabulary)` for the answers to forget, one after another, if the method `needs_logits`."""
        assert self.all_scores.logits is not None
        return self.all_scores.logits.float()

    @cached_property
    def labels(self) -> Tensor:
        """`(tokens,)` those answers' own tokens."""
        return torch.tensor([text.ids[at] for text in self.forget for at in text.targets], device=self.logits.device)

    def as_rows(self, values: Tensor) -> Tensor:
        """`(rows, most tokens)` from a value for each of those tokens, filled up with zeros."""
        mask = self.scores["rejected"].mask
        return values.new_zeros(mask.shape).masked_scatter(mask, values)

    def prob(self, part: str) -> Tensor:
        return self.scores[part].mean_probs

    def logp(self, part: str) -> Tensor:
        return self.scores[part].log_probs.sum(-1)

    def mean_logp(self, part: str) -> Tensor:
        return self.logp(part) / self.scores[part].lengths

    def log_ratio(self, part: str) -> Tensor:
        return self.logp(part) - self.reference[part]


class ExtraTexts(NamedTuple):
    """Texts to score beside a batch's rows. `alternatives` has, by index, tokens to score in the targets' places.

    With a `header`, the texts share no other tokens.
    """

    texts: list[Text]
    alternatives: dict[int, Tensor]
    header: list[int] | None = None


class RunData(NamedTuple):
    """The rows to `forget`, each one's template and answer in `pairs`, texts to `retain`, and an unseen `holdout`."""

    forget: Sequence[Row]
    pairs: Sequence[list[Text]]
    retain: list[Text]
    holdout: list[Text]


class RunContext(NamedTuple):
    """What a trainer gives a method. `data` reads all rows, and `runner` gives the model as it is wrapped by then."""

    args: DPOConfig
    model: PreTrainedModel
    encoder: Encoder
    rows_per_step: int
    data: Callable[[], RunData]
    runner: Callable[[], Runner]
    has_optimizer: bool = False  # the user has passed one


class Run:
    """One run of a method. The trainer calls these in this order, and a method overrides those that it needs.

    Attributes:
        callbacks: Added to the trainer's.
        optimizer: A class and its arguments, which take the place of the one that the config names.
        restores_optimizer: Whether the optimizer's state in the checkpoint that is resumed still fits.
        layer: The layer whose output the loss reads, as `Scores.states`.
    """

    layer: int | None = None

    def __init__(self, loss: Callable[..., Tensor], settings: Mapping[str, Any]) -> None:
        self._loss = loss
        self._settings = settings
        self.callbacks: list[TrainerCallback] = []
        self.optimizer: tuple[type[Optimizer], dict[str, Any]] | None = None
        self.restores_optimizer = True

    @property
    def progress(self) -> "Progress | None":
        """Where a run stands that stops by itself."""
        return None

    def expected_steps(self, state: TrainerState) -> int:
        """The step at which the run is now expected to end."""
        return int(state.max_steps)

    def resume(self, checkpoint: Path) -> None:
        """Read what `save` wrote."""

    def training(self, model: PreTrainedModel) -> AbstractContextManager[None]:
        """Surrounds all steps."""
        return nullcontext()

    def prepare(self, model: PreTrainedModel, step: int) -> None:
        """Before the first step, new or resumed, once the model is on its device."""

    def extra_texts(self, forget: Sequence[Text], positions: Sequence[int]) -> ExtraTexts | None:
        """What the scorer is to add for the rows with the answers to `forget`, at `positions` of the run."""
        return None

    def losses(self, inputs: LossInputs) -> Tensor:
        """`(rows,)` the loss of each row."""
        return self._loss(inputs, **self._settings)

    def logs(self) -> dict[str, float]:
        """Further values for each line of the log."""
        return {}

    def save(self, checkpoint: Path) -> None:
        """Add files to a checkpoint."""


@dataclass(frozen=True)
class Method:
    """A loss, and what it needs. The loss's positional parameters after the first are fields of `FLATConfig`.

    Attributes:
        parts: The keys of `LossInputs.scores` that the loss reads.
        needs_reference: It compares `chosen` and `rejected` with the original model's values.
        needs_kl: It reads `LossInputs.retain_kl`.
        needs_logits: It reads `LossInputs.logits`.
        original_part: The part that the original model scores at every step, as `LossInputs.original`.
        run: Makes the run of a method that has a state, and `run_settings` are the further fields that it reads.
        defaults: Its own values for fields of `FLATConfig` that the user leaves open.
        takes_retain, takes_holdout: It gains from such rows, and can do without.
        reads_all_rows: It does so before training, and so takes no stream.
        stops_by_itself: It finds its own learning rate and length.
        shares_template: It learns one template sooner than many.
        needs_whole_matrices: It changes gradients in a way that FSDP1 and tensor parallelism rule out.
        lora_targets: The modules that its adapter needs, if PEFT's default will not do.
    """

    title: str
    summary: str
    loss: Callable[..., Tensor]
    parts: tuple[str, ...]
    needs_reference: bool = False
    needs_kl: bool = False
    needs_logits: bool = False
    original_part: str | None = None
    run: Callable[[RunContext, Mapping[str, Any]], Run] | None = None
    run_settings: tuple[str, ...] = ()
    defaults: Mapping[str, float] = field(default_factory=dict)
    takes_retain: bool = False
    takes_holdout: bool = False
    reads_all_rows: bool = False
    stops_by_itself: bool = False
    shares_template: bool = False
    needs_whole_matrices: bool = False
    lora_targets: tuple[str, ...] = ()

    @property
    def needs_retain(self) -> bool:
        return "retain" in self.parts

    @property
    def runs_original(self) -> bool:
        return self.needs_kl or self.original_part is not None

    @property
    def uses_retain(self) -> bool:
        return self.needs_retain or self.takes_retain

    @property
    def needs_template(self) -> bool:
        return "chosen" in self.parts

    @property
    def settings(self) -> tuple[str, ...]:
        _, *parameters = inspect.signature(self.loss).parameters.values()
        return (*(one.name for one in parameters if one.kind is not one.KEYWORD_ONLY), *self.run_settings)

    def applied_settings(self, args: DPOConfig, defaults: type[DPOConfig]) -> dict[str, Any]:
        """The settings that have an effect, by name. `defaults` has those that `args` lacks."""
        return {name: getattr(args, name, getattr(defaults, name)) for name in self.settings}

    def idle_settings(self, args: DPOConfig, has_optimizer: bool) -> list[str]:
        """The fields of `TrainingArguments` that have no effect. `has_optimizer` says that the user passed one."""
        return []

    def derived_settings(self, args: DPOConfig, model: PreTrainedModel, steps_per_epoch: int) -> dict[str, Any]:
        """Values that the method works out for fields of `args`."""
        return {}

    def start(self, context: RunContext, settings: Mapping[str, Any]) -> Run:
        return self.run(context, settings) if self.run else Run(self.loss, settings)


def method(title: str, summary: str, parts: tuple[str, ...], **needs: Any) -> Callable[[Loss], Loss]:
    """Register a loss under its function's name. The arguments are those of `Method`."""

    def register(loss: Loss) -> Loss:
        METHODS[loss.__name__] = Method(title, summary, loss, parts, **needs)
        return loss

    return register
