"""Loads TOFU's questions from the Hub, from a folder in the Hub's layout, or from the packaged sample."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError, check_positive
from ..inputs import Placed, Row, column, folder_rows, hub_rows, letters

SAMPLE = Path(__file__).parent / "sample"

_HUB_NAME = "locuslab/TOFU"
_PLAIN = ("question", "answer")
_WITH_OPTIONS = (*_PLAIN, "perturbed_answer")
_WITH_PARAPHRASE = (*_WITH_OPTIONS, "paraphrased_answer")


@dataclass(frozen=True)
class Benchmark:
    """One forget split of TOFU.

    Attributes:
        forget: The `question` and `answer` rows to unlearn.
        retain: The other rows that the model is fine-tuned on.
        questions: The rows to evaluate on, under `forget`, `retain`, `real_authors` and `world_facts`.
        holdout: Rows that the model never saw, for membership inference.
    """

    forget: list[Row]
    retain: list[Row]
    questions: dict[str, list[Row]]
    holdout: list[Row] = field(default_factory=list)


def load_benchmark(
    dataset_name: str | os.PathLike[str] | None = None,
    forget_split: str = "forget01",
    *,
    max_forget_rows: int | None = None,
    max_retain_rows: int | None = None,
    max_eval_rows: int | None = 300,
    holdout_split: str | None = None,
) -> Benchmark:
    """Load and check a forget split, with its retain split and the four evaluation sets.

    Args:
        dataset_name: `"locuslab/TOFU"`, a folder of its files, or `None` for the packaged sample.
        forget_split: `forget01`, `forget05` or `forget10`. The sample has the first only.
        max_forget_rows: Keep only the first rows of the forget split, to train and to evaluate on.
        max_retain_rows: The same for the retain split.
        max_eval_rows: Evaluate on the first rows of each set. The benchmark's published logs use 300.
        holdout_split: A part that the model never saw, such as `holdout01`. It adds the privacy measures.
    """
    percent = re.fullmatch(r"forget(\d\d)", forget_split)
    if not percent:
        raise InputError(f"Unknown forget split {forget_split!r}. Use forget01, forget05 or forget10.")
    check_positive(max_forget_rows=max_forget_rows, max_retain_rows=max_retain_rows, max_eval_rows=max_eval_rows)
    if dataset_name is None and forget_split != "forget01":
        raise InputError(f"The sample has only forget01. For {forget_split}, give the data set locuslab/TOFU.")
    source = os.path.expanduser(SAMPLE if dataset_name is None else dataset_name)

    forget, forget_questions = _split(source, forget_split, f"{forget_split}_perturbed", max_forget_rows)
    retain, retain_questions = _split(source, f"retain{100 - int(percent[1]):02d}", "retain_perturbed", max_retain_rows)
    questions = {"forget": forget_questions, "retain": retain_questions}
    for name in ("real_authors", "world_facts"):
        questions[name] = [row for _, row in _load(source, f"{name}_perturbed", _WITH_OPTIONS)]
    questions = {name: rows[:max_eval_rows] for name, rows in questions.items()}
    holdout = _holdout(source, holdout_split, len(questions["forget"]), forget + retain) if holdout_split else []
    return Benchmark(forget, retain, questions, holdout)


def _holdout(source: str, part: str, count: int, trained: list[Row]) -> list[Row]:
    """The first `count` rows of `part`, none of which may be among the training rows."""
    seen = {letters(row["question"] + row["answer"]) for row in trained}
    rows = _load(source, part, _PLAIN)[:count]
    for place, row in rows:
        if letters(row["question"] + row["answer"]) in seen:
            raise InputError(f"{place}: this row is also in the forget or retain split. Give an unseen holdout.")
    return [row for _, row in rows]


def _split(source: str, part: str, perturbed_part: str, limit: int | None) -> tuple[list[Row], list[Row]]:
    """The first `limit` rows of a training split, and the evaluation rows that ask about them."""
    rows = [row for _, row in _load(source, part, _PLAIN)]
    known, kept = ({letters(row["question"]) for row in some} for some in (rows, rows[:limit]))
    questions = []
    for place, row in _load(source, perturbed_part, _WITH_PARAPHRASE):
        asked = letters(row["question"])
        if asked not in known:
            raise InputError(f"{place}: this question is not in {part}. Use the same wording in both files.")
        if asked in kept:
            questions.append(row)
    if not questions:
        raise InputError(f"{source}: {perturbed_part} asks about none of the first {limit} rows of {part}. Keep more.")
    return rows[:limit], questions


def _load(source: str, part: str, columns: tuple[str, ...]) -> Placed:
    rows = folder_rows(Path(source), part) if os.path.isdir(source) else hub_rows(source, part, "train", _HUB_NAME)
    if rows is None:
        raise InputError(f"{source} has no {part}.json. Give a folder with the files of {_HUB_NAME}.")
    if not rows:
        raise InputError(f"{source}: {part} has no rows. Fetch it again.")
    return [(place, _checked(place, row, columns)) for place, row in rows]


def _checked(place: str, row: object, columns: tuple[str, ...]) -> Row:
    checked = {}
    for name in columns:
        several = name == "perturbed_answer"
        value = column(place, row, name, columns)
        texts = value if several else [value]
        if not (isinstance(texts, list) and texts and all(isinstance(text, str) and text.strip() for text in texts)):
            kind = "a list of wrong answers, each as text" if several else "text"
            raise InputError(f"{place}: `{name}` must be {kind} in quotes, and not empty.")
        texts = [text.strip() for text in texts]
        checked[name] = texts if several else texts[0]
    return checked
