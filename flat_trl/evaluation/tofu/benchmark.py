"""Loads TOFU's questions from the Hub, from a folder in the Hub's layout, or from the packaged sample."""

import os
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...data.json_files import read_rows
from ...errors import InputError

SAMPLE = Path(__file__).parent / "sample"

Row = dict[str, Any]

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
    """

    forget: list[Row]
    retain: list[Row]
    questions: dict[str, list[Row]]


def load_benchmark(
    dataset_name: str | os.PathLike[str] | None = None,
    forget_split: str = "forget01",
    *,
    max_forget_rows: int | None = None,
    max_retain_rows: int | None = None,
    max_eval_rows: int | None = 300,
) -> Benchmark:
    """Load and check a forget split, with its retain split and the four evaluation sets.

    Args:
        dataset_name: `"locuslab/TOFU"`, a folder of its files, or `None` for the packaged sample.
        forget_split: `forget01`, `forget05` or `forget10`. The sample has the first only.
        max_forget_rows: Keep only the first rows of the forget split, to train and to evaluate on.
        max_retain_rows: The same for the retain split.
        max_eval_rows: Evaluate on the first rows of each set. The benchmark's published logs use 300.
    """
    percent = re.fullmatch(r"forget(\d\d)", forget_split)
    if not percent:
        raise InputError(f"Unknown forget split {forget_split!r}. Use forget01, forget05 or forget10.")
    limits = {"max_forget_rows": max_forget_rows, "max_retain_rows": max_retain_rows, "max_eval_rows": max_eval_rows}
    for name, limit in limits.items():
        if limit is not None and limit < 1:
            raise InputError(f"`{name}` is {limit}. Give 1 or more, or leave it out.")
    if dataset_name is None and forget_split != "forget01":
        raise InputError(f"The sample has only forget01. For {forget_split}, give the data set locuslab/TOFU.")
    source = os.path.expanduser(SAMPLE if dataset_name is None else dataset_name)

    forget, forget_questions = _split(source, forget_split, f"{forget_split}_perturbed", max_forget_rows)
    retain, retain_questions = _split(source, f"retain{100 - int(percent[1]):02d}", "retain_perturbed", max_retain_rows)
    questions = {"forget": forget_questions, "retain": retain_questions}
    for name in ("real_authors", "world_facts"):
        questions[name] = [row for _, row in _load(source, f"{name}_perturbed", _WITH_OPTIONS)]
    return Benchmark(forget, retain, {name: rows[:max_eval_rows] for name, rows in questions.items()})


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


def letters(text: str) -> str:
    """What is left of `text` for comparing, whatever an editor or a tokenizer did to its spaces and punctuation."""
    return re.sub(r"\W", "", unicodedata.normalize("NFKC", text)).casefold()


def _load(source: str, part: str, columns: tuple[str, ...]) -> list[tuple[str, Row]]:
    rows = _from_folder(Path(source), part) if os.path.isdir(source) else _from_hub(source, part)
    if not rows:
        raise InputError(f"{source}: {part} has no rows. Fetch it again.")
    return [(place, _checked(place, row, columns)) for place, row in rows]


def _from_folder(folder: Path, part: str) -> list[tuple[str, Any]]:
    for path in (folder / f"{part}.json", folder / f"{part}.jsonl"):
        if path.exists():
            return read_rows(path)
    raise InputError(f"{folder} has no {part}.json. Give a folder with the files of locuslab/TOFU.")


def _from_hub(name: str, part: str) -> list[tuple[str, Any]]:
    if os.path.exists(name) or not re.fullmatch(r"\w[\w.-]*/[\w.-]+", name):
        raise InputError(f"{name} is not a folder. Give a folder with TOFU's files, or the Hub name locuslab/TOFU.")
    from datasets import load_dataset

    try:
        dataset = load_dataset(name, part, split="train")
    except (OSError, ValueError) as error:
        raise InputError(
            f"{name} is not a folder, and its part {part} could not be loaded from the Hub ({error}). Check the name "
            "and the connection, or download the files and give their folder."
        ) from error
    return [(f"{name}, {part}, row {number}", row) for number, row in enumerate(dataset)]


def _checked(place: str, row: Any, columns: tuple[str, ...]) -> Row:
    if not isinstance(row, dict):
        raise InputError(f"{place}: expected an object with {', '.join(columns)}. Write one for each row.")
    checked = {}
    for column in columns:
        if column not in row:
            raise InputError(f"{place}: there is no `{column}`. Each row of this file needs {', '.join(columns)}.")
        several = column == "perturbed_answer"
        texts = row[column] if several else [row[column]]
        if not (isinstance(texts, list) and texts and all(isinstance(text, str) and text.strip() for text in texts)):
            kind = "a list of wrong answers, each as text" if several else "text"
            raise InputError(f"{place}: `{column}` must be {kind} in quotes, and not empty.")
        texts = [text.strip() for text in texts]
        checked[column] = texts if several else texts[0]
    return checked
