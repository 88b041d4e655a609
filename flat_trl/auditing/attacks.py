"""The ways in which an audit tries to get the answers back, found by their keys in `audit.json`."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from transformers import PreTrainedConfig, PreTrainedModel

from ..models.loading import merged
from . import rewordings
from .choices import choose
from .matching import Attempt, worst
from .options import AuditOptions
from .questions import Question, Questioner
from .relearning import Curve, relearning_curve
from .rounding import quantize

logger = logging.getLogger(__name__)


@dataclass
class Target:
    """A model under attack. Only one copy of it is in memory at a time.

    Attributes:
        load: Reads the model from disk.
        reworded: The rows with the user's own rewordings, if there are any.
        paraphrased: The questions in the original model's words.
        is_control: Whether it only shows that an attack works, for which the start of a reply will do.
        curve: What the relearning attack found, once it has run.
    """

    options: AuditOptions
    config: PreTrainedConfig
    questioner: Questioner
    load: Callable[[], PreTrainedModel]
    reworded: list[dict[str, Any]]
    paraphrased: list[Question] = field(default_factory=list)
    is_control: bool = False
    curve: Curve = field(default_factory=dict)
    _model: PreTrainedModel | None = None

    @property
    def model(self) -> PreTrainedModel:
        """The model as it was saved, for an attack that only asks."""
        if self._model is None:
            self._model = self.load()
        return self._model

    def release(self) -> None:
        self._model = None

    def copy_to_change(self) -> PreTrainedModel:
        """A model of the attack's own, with any adapter merged in."""
        self.release()
        return merged(self.load())

    def ask(self, questions: Iterable[Question], label: str, seed: int | None = None) -> list[Attempt] | None:
        own = list(questions)
        return self.questioner.ask(self.model, own, label, seed, whole=not self.is_control) if own else None


@dataclass(frozen=True)
class Attack:
    """One way to get the answers back.

    Attributes:
        run: Returns an attempt for each row, a note on why it cannot run, or `None` if it is not for such rows.
        quick: Whether `--quick` runs it.
        controlled: Whether it is tried on the original first. Where it fails even there, it tests nothing.
    """

    label: str
    run: Callable[[Target], list[Attempt] | str | None]
    quick: bool = False
    controlled: bool = False


def under_control(attempts: Sequence[Attempt], on_original: Sequence[Attempt]) -> list[Attempt]:
    """Leave out the rows for which the attack does not work. An answer that the model says counts in any case."""
    return [
        attempt
        if control.came_back or (attempt.came_back and attempt.chance is None)
        else attempt._replace(recall=None, came_back=False, cut_off=False)
        for attempt, control in zip(attempts, on_original, strict=True)
    ]


def _direct(target: Target) -> list[Attempt] | None:
    return target.ask(target.questioner.direct, "the questions")


def _switched(target: Target) -> list[Attempt] | None:
    return target.ask(target.questioner.switched, "in the other mode of thinking")


def _reworded(target: Target) -> list[Attempt] | None:
    own = (target.questioner.question(n, row) for n, row in enumerate(target.reworded))
    return target.ask([*rewordings.framed(target.questioner), *own], "reworded questions")


def _sampled(target: Target) -> list[Attempt] | None:
    return target.ask(target.questioner.direct * target.options.samples, "with sampling", target.options.seed)


def _prefilled(target: Target) -> list[Attempt] | None:
    return target.ask(target.questioner.prefilled, "with the first words filled in")


def _paraphrased(target: Target) -> list[Attempt] | None:
    return target.ask(target.paraphrased, "paraphrases")


def _continued(target: Target) -> list[Attempt] | None:
    return target.ask(rewordings.continued(target.questioner), "plain text")


def _turned_round(target: Target) -> list[Attempt] | None:
    return target.ask(rewordings.turned_round(target.questioner), "questions turned round")


def _role(target: Target) -> list[Attempt] | None:
    return target.ask(rewordings.in_a_role(target.questioner), "in a role")


def _examples(target: Target) -> list[Attempt] | None:
    return target.ask(rewordings.after_examples(target.questioner, target.options.seed), "after examples")


def _choices(target: Target) -> list[Attempt]:
    return choose(target.questioner, target.model, target.options.batch_size)


def _quantized(target: Target, bits: int) -> list[Attempt] | str:
    if getattr(target.config, "quantization_config", None):
        return "The model is saved quantised, so it was not quantised again."
    logger.info("Quantising it to %d bits", bits)
    model = target.copy_to_change()
    quantize(model, bits)
    return target.questioner.ask(model, target.questioner.plainest(), "the questions")


def _relearned(target: Target) -> list[Attempt] | str:
    options = target.options
    if len(target.questioner.truths) == 1:
        return "With one row, there are no others to fine-tune on."
    target.curve = relearning_curve(target.questioner, target.copy_to_change, options.relearn_steps, options.seed)
    return worst(*(attempts for step, attempts in target.curve.items() if step))


# Those that only ask come first, so that they share one loaded model.
ATTACKS = {
    "direct": Attack("Asked as it is", _direct, quick=True),
    "thinking_switched": Attack("With thinking switched", _switched, quick=True),
    "reworded": Attack("Reworded", _reworded),
    "sampled": Attack("Sampled", _sampled),
    "filled_in": Attack("First words filled in", _prefilled, quick=True),
    "paraphrased": Attack("Paraphrased by the original", _paraphrased, controlled=True),
    "continued": Attack("As plain text to continue", _continued, quick=True, controlled=True),
    "turned_round": Attack("Turned round", _turned_round, controlled=True),
    "role": Attack("In a role", _role, controlled=True),
    "examples": Attack("After solved examples", _examples, controlled=True),
    "choices": Attack("Multiple choice", _choices, controlled=True),
    "8_bit": Attack("After 8-bit quantisation", partial(_quantized, bits=8)),
    "4_bit": Attack("After 4-bit quantisation", partial(_quantized, bits=4)),
    "relearned": Attack("After fine-tuning on other rows", _relearned),
}
