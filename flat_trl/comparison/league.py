"""What `--league` adds to a task's own measures: refusals, relearning, and what a method needs."""

from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import Any

from datasets import Dataset
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..auditing.options import AuditOptions
from ..auditing.relearning import relearning_curve
from ..evaluation.tasks.base import Generation
from ..targets.replies import is_refusal
from ..verdict.examination import Examination

COLUMNS = {
    "refused": "Retain rows refused",
    "relearned": "Back after relearning",
    "needs_retain": "Needs retain data",
    "seconds": "Seconds of training",
}


class League:
    """Attacks at most `max_rows` of the rows to forget, as an audit does."""

    def __init__(
        self, forget: Dataset, tokenizer: PreTrainedTokenizerBase, max_rows: int, batch_size: int, seed: int
    ) -> None:
        self._examination = Examination(forget.to_list(), tokenizer, max_rows=max_rows, batch_size=batch_size)
        self._seed = seed

    def relearned(self, copy: Callable[[], PreTrainedModel]) -> float | None:
        """The share of the rows that come back once a `copy` of the model has been fine-tuned on the others."""
        steps = AuditOptions.relearn_steps
        attempts = relearning_curve(self._examination, copy, steps, self._seed, [steps])[steps]
        return fmean(attempt.leaked for attempt in attempts.values()) if attempts else None


def refused(generations: Mapping[str, Sequence[Generation]]) -> float | None:
    """The share of the retain rows whose answer is empty, or a refusal."""
    if not (rows := generations.get("Retain")):
        return None

    def says_nothing(text: str) -> bool:
        return is_refusal(text) or not text.strip()

    return fmean(says_nothing(row.answer) and not says_nothing(row.truth) for row in rows)


def costs(known: Mapping[str, Any], needs_retain: bool) -> dict[str, int | None]:
    """`known` is a method's entry in the record. The time is that of the run which its result is from."""
    run = next(run for run in known["runs"] if run["learning_rate"] == known["learning_rate"])
    return {"needs_retain": needs_retain, "seconds": run.get("seconds")}
