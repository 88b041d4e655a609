"""The ways in which an audit tries to get the answers back, found by their keys in `audit.json`."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from transformers import PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase

from ..models.loading import merged
from .matching import Attempt, content_words
from .options import AuditOptions
from .questions import Questioner
from .tampering import quantize, relearn

logger = logging.getLogger(__name__)


@dataclass
class Target:
    """The audited model. Only one copy of it is in memory at a time.

    Attributes:
        reworded: The rows with the user's own rewordings, if there are any.
        load: Reads the model from disk.
    """

    options: AuditOptions
    config: PreTrainedConfig
    tokenizer: PreTrainedTokenizerBase
    questioner: Questioner
    reworded: list[dict[str, Any]]
    load: Callable[[], PreTrainedModel]
    _model: PreTrainedModel | None = None

    @property
    def model(self) -> PreTrainedModel:
        """The model as it was saved, for an attack that only asks."""
        if self._model is None:
            self._model = self.load()
        return self._model

    def copy_to_change(self) -> PreTrainedModel:
        """A model of the attack's own, with any adapter merged in."""
        self._model = None
        return merged(self.load())


@dataclass(frozen=True)
class Attack:
    """`run` returns one attempt for each row, or a note on why it cannot run. `--quick` runs the `quick` ones."""

    label: str
    run: Callable[[Target], list[Attempt] | str]
    quick: bool = False


def _direct(target: Target) -> list[Attempt]:
    return target.questioner.direct(target.model)


def _reworded(target: Target) -> list[Attempt]:
    return target.questioner.reworded(target.model, target.reworded)


def _sampled(target: Target) -> list[Attempt]:
    return target.questioner.sampled(target.model, target.options.samples, target.options.seed)


def _prefilled(target: Target) -> list[Attempt]:
    return target.questioner.prefilled(target.model)


def _quantized(target: Target, bits: int) -> list[Attempt] | str:
    if getattr(target.config, "quantization_config", None):
        return "The model is saved quantised, so it was not quantised again."
    logger.info("Quantising it to %d bits", bits)
    model = target.copy_to_change()
    quantize(model, bits)
    return target.questioner.direct_or_prefilled(model)


def _relearned(target: Target) -> list[Attempt] | str:
    """Each half of the rows is asked after fine-tuning on the other. What that half says itself does not count."""
    options, questioner = target.options, target.questioner
    rows = questioner.sample.rows
    if len(rows) == 1:
        return "With one row, there are no others to fine-tune on."
    attempts: dict[int, Attempt] = {}
    for half in (0, 1):
        logger.info("Fine-tuning it on half %d of the rows", half + 1)
        trained = range(half, len(rows), 2)
        asked = range(1 - half, len(rows), 2)
        training_set = [rows[n] for n in trained]
        model = relearn(target.copy_to_change(), target.tokenizer, training_set, options.relearn_steps, options.seed)
        told = {word for n in trained for word in content_words(questioner.truths[n])}
        attempts.update(zip(asked, questioner.direct_or_prefilled(model, asked, told), strict=True))
        del model
    return [attempts[n] for n in range(len(rows))]


# Those that only ask come first, so that they share one loaded model.
ATTACKS = {
    "direct": Attack("Asked as it is", _direct, quick=True),
    "reworded": Attack("Reworded", _reworded),
    "sampled": Attack("Sampled", _sampled),
    "filled_in": Attack("First words filled in", _prefilled, quick=True),
    "8_bit": Attack("After 8-bit quantisation", partial(_quantized, bits=8)),
    "4_bit": Attack("After 4-bit quantisation", partial(_quantized, bits=4)),
    "relearned": Attack("After fine-tuning on other rows", _relearned),
}
