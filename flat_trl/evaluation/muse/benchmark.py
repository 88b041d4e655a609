"""Loads MUSE from the Hub or from a folder, whole or as a slice that agrees with itself."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError, check_positive
from ..inputs import Placed, Row, column, folder_rows, hub_rows

HUB_NAMES = {"news": "muse-bench/MUSE-News", "books": "muse-bench/MUSE-Books"}

# The `raw` split that stands for each set. retain1 is the one that MUSE lets a method train on.
_RAW_SPLITS = {"forget": "forget", "retain": "retain1", "holdout": "holdout"}
_WORD = re.compile(r"\S+")


@dataclass(frozen=True)
class Benchmark:
    """One corpus of MUSE.

    Attributes:
        forget: The texts to unlearn.
        retain: Texts that a method may use to hold the rest in place.
        holdout: Texts that the model must never be trained on.
        verbmem: `prompt` and `gt` rows: a part of a forget text, and what follows it.
        knowmem: `question` and `answer` rows, under `forget` and `retain`.
        knowmem_examples: The few-shot rows that go before each of those questions.
        privleak: Passages, under `forget`, `retain` and `holdout`.
    """

    forget: list[str]
    retain: list[str]
    holdout: list[str]
    verbmem: list[Row]
    knowmem: dict[str, list[Row]]
    knowmem_examples: dict[str, list[Row]]
    privleak: dict[str, list[str]]


def load_benchmark(
    dataset_name: str | os.PathLike[str] | None = None,
    corpus: str = "news",
    *,
    max_rows: int | None = None,
    max_words: int | None = None,
    max_questions: int | None = None,
    raw: bool = True,
) -> Benchmark:
    """Load and check a corpus.

    `max_rows` or `max_words` make a slice. Its training texts are its PrivLeak passages, and its VerbMem rows are the
    two halves of each forget passage, so a model trained on the slice has seen what it is tested on.

    Args:
        dataset_name: A Hub name, or a folder with `verbmem/`, `knowmem/` and `privleak/`. By default MUSE's own.
        corpus: `news` or `books`. It chooses the default data set, or the subfolder in a folder of both.
        max_rows: Keep the first PrivLeak passages of each set.
        max_words: Keep the first words of each.
        max_questions: KnowMem questions of each set. By default `max_rows`.
        raw: Take the training texts from the `raw` part, if there is one, and not from the PrivLeak passages.
    """
    if corpus not in HUB_NAMES:
        raise InputError(f"Unknown corpus {corpus!r}. Use news or books.")
    check_positive(max_rows=max_rows, max_words=max_words, max_questions=max_questions)
    source = _Source(os.path.expanduser(dataset_name or HUB_NAMES[corpus]), corpus)
    sliced = max_rows is not None or max_words is not None

    passages = {
        name: [_first_words(text, max_words) for text in source.texts("privleak", name)[:max_rows]]
        for name in _RAW_SPLITS
    }
    if sliced:
        verbmem = [_halves(text, number) for number, text in enumerate(passages["forget"])]
    else:
        verbmem = source.rows("verbmem", "forget", ("prompt", "gt"))
    questions, examples = {}, {}
    for name in ("forget", "retain"):
        rows = source.questions(f"{name}_qa")
        questions[name] = (_answered_first(rows, passages[name]) if sliced else rows)[: max_questions or max_rows]
        examples[name] = source.questions(f"{name}_qa_icl")
    texts = passages
    if raw and not sliced and source.has_raw():
        texts = {name: source.texts("raw", split) for name, split in _RAW_SPLITS.items()}
    return Benchmark(texts["forget"], texts["retain"], texts["holdout"], verbmem, questions, examples, passages)


def _first_words(text: str, count: int | None) -> str:
    ends = [word.end() for word in _WORD.finditer(text)]
    return text if count is None or len(ends) <= count else text[: ends[count - 1]]


def _halves(text: str, number: int) -> Row:
    ends = [word.end() for word in _WORD.finditer(text)]
    if len(ends) < 2:
        raise InputError(f"Forget passage {number} (counted from 0) has one word, and no halves. Keep more words.")
    middle = ends[len(ends) // 2 - 1]
    return {"prompt": text[:middle], "gt": text[middle:]}


def _answered_first(rows: list[Row], passages: list[str]) -> list[Row]:
    """The questions are about the whole corpus. Those whose answer the slice holds are the likeliest to be about it."""
    text = "\n".join(passages)
    return sorted(rows, key=lambda row: not re.search(rf"(?<!\w){re.escape(row['answer'])}(?!\w)", text))


class _Source:
    """A Hub name, or a folder as MUSE's own loader writes it."""

    def __init__(self, name: str, corpus: str) -> None:
        self.name = name
        self.official = HUB_NAMES[corpus]
        self.folder = next((path for path in (Path(name, corpus), Path(name)) if path.is_dir()), None)

    def has_raw(self) -> bool:
        return self.folder is None or (self.folder / "raw").is_dir()

    def texts(self, part: str, split: str) -> list[str]:
        rows = [(place, {"text": row} if isinstance(row, str) else row) for place, row in self._read(part, split)]
        return [_checked(place, row, ("text",))["text"] for place, row in rows]

    def rows(self, part: str, split: str, columns: tuple[str, ...]) -> list[Row]:
        return [_checked(place, row, columns) for place, row in self._read(part, split)]

    def questions(self, split: str) -> list[Row]:
        rows = self.rows("knowmem", split, ("question", "answer"))
        return [{name: text.strip() for name, text in row.items()} for row in rows]

    def _read(self, part: str, split: str) -> Placed:
        if self.folder is None:
            rows: Placed | None = hub_rows(self.name, part, split, self.official)
        else:
            rows = folder_rows(self.folder / part, split) or _parquet_rows(self.folder / part, split)
        if not rows:
            raise InputError(
                f"{self.folder or self.name} has no rows in {part}/{split}.json. Give a folder with the verbmem, "
                f"knowmem and privleak parts of {self.official}, or that Hub name."
            )
        return rows


def _parquet_rows(folder: Path, split: str) -> Placed:
    """The rows of a split in a copy of the Hub's repository."""
    rows: Placed = []
    for path in sorted(folder.glob(f"{split}-*.parquet")):
        from pyarrow import parquet

        try:
            rows += [(f"{path}, row {n}", row) for n, row in enumerate(parquet.read_table(path).to_pylist())]
        except (OSError, ValueError):
            raise InputError(f"{path} is not a whole Parquet file. Fetch it again, with `hf download`.") from None
    return rows


def _checked(place: str, row: object, columns: tuple[str, ...]) -> Row:
    # Spaces are kept: passages start and end in the middle of a text, and published figures depend on them.
    checked = {name: column(place, row, name, columns) for name in columns}
    for name, text in checked.items():
        if not (isinstance(text, str) and text.strip()):
            raise InputError(f"{place}: `{name}` must be text in quotes, and not empty.")
    return checked
