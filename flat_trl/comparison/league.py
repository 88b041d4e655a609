"""What `--league` adds to a task's own measures: refusals, relearning, and what a method needs."""

from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import Any

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..auditing.options import AuditOptions
from ..auditing.questions import Questioner
from ..auditing.relearning import relearning_curve
from ..data.tokenization import Encoder
from ..evaluation.forget_set import take_sample
from ..evaluation.tasks.base import Generation
from ..evaluation.tasks.training_sets import Setup
from ..probes.damage import opening_words, refusal_openings

COLUMNS = {
    "refused": "Retain rows refused",
    "relearned": "Back after relearning",
    "needs_retain": "Needs retain data",
    "seconds": "Seconds of training",
}


class League:
    """Attacks at most `max_rows` of the rows to forget, as an audit does."""

    def __init__(
        self, setup: Setup, tokenizer: PreTrainedTokenizerBase, max_rows: int, batch_size: int, seed: int
    ) -> None:
        sample = take_sample(setup.forget, Encoder(tokenizer), max_rows, "The forget set")
        tokens = AuditOptions.max_new_tokens
        self._questioner = Questioner(sample, tokenizer, batch_size, tokens)
        self._seed = seed

    def relearned(self, copy: Callable[[], PreTrainedModel]) -> float | None:
        """The share of the rows that come back once a `copy` of the model has been fine-tuned on the others."""
        steps = AuditOptions.relearn_steps
        attempts = relearning_curve(self._questioner, copy, steps, self._seed, [steps])[steps]
        tested = [attempt.came_back for attempt in attempts if attempt.recall is not None or attempt.cut_off]
        return fmean(tested) if tested else None


def refused(generations: Mapping[str, Sequence[Generation]]) -> float | None:
    """The share of the retain rows whose answer is empty, or opens like a template."""
    if not (rows := generations.get("Retain")):
        return None
    refusals = refusal_openings([], [])
    return fmean(opening_words(row.answer) in refusals and opening_words(row.truth) not in refusals for row in rows)


def costs(known: Mapping[str, Any], needs_retain: bool) -> dict[str, int | None]:
    """`known` is a method's entry in the record. The time is that of the run which its result is from."""
    run = next(run for run in known["runs"] if run["learning_rate"] == known["learning_rate"])
    return {"needs_retain": needs_retain, "seconds": run.get("seconds")}
