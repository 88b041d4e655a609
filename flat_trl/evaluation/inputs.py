"""Reads and checks what the benchmarks are given: parts of a data set, rows, limits and logs."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..data.json_files import read_rows
from ..errors import InputError
from ..hub_names import is_hub_name

Row = dict[str, Any]
Placed = list[tuple[str, Any]]  # rows, each with its place for messages


def letters(text: str) -> str:
    """What is left of `text` for comparing, whatever an editor or a tokenizer did to its spaces and punctuation."""
    return re.sub(r"\W", "", unicodedata.normalize("NFKC", text)).casefold()


def folder_rows(folder: Path, part: str) -> Placed | None:
    """The rows of `part.json` or `part.jsonl`, or `None` if there is neither."""
    paths = (folder / f"{part}.json", folder / f"{part}.jsonl")
    return next((read_rows(path) for path in paths if path.exists()), None)


def hub_rows(name: str, part: str, split: str, official: str) -> Placed:
    """The rows of one part of a data set on the Hub. `official` is the name to suggest."""
    if not is_hub_name(name, needs_owner=True):
        raise InputError(f"{name} is not a folder. Give a folder with the files of {official}, or that Hub name.")
    from datasets import load_dataset

    try:
        dataset = load_dataset(name, part, split=split)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{name} is not a folder, and its part {part} could not be loaded from the Hub ({error}). Check the name "
            "and the connection, or download the files and give their folder."
        ) from error
    where = f"{name}, {part}" if split == "train" else f"{name}, {part}/{split}"
    return [(f"{where}, row {number}", row) for number, row in enumerate(dataset)]


def column(place: str, row: object, name: str, columns: Sequence[str]) -> Any:
    """`row[name]`, of a row that should have all `columns`."""
    if not isinstance(row, dict):
        raise InputError(f"{place}: expected an object with {', '.join(columns)}. Write one for each row.")
    if name not in row:
        raise InputError(f"{place}: there is no `{name}`. Each row of this file needs {', '.join(columns)}.")
    return row[name]


def is_finite(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def logged_rows(logs: object, key: str, source: str, numbers: Sequence[str]) -> list[Row]:
    """The rows under `logs[key]`, each checked to hold the given numbers."""
    rows = logs.get(key) if isinstance(logs, Mapping) else None
    hint = "Give the logs that `evaluate` returned for this task."
    if not (isinstance(rows, list) and rows):
        raise InputError(f"{source} has no rows under `{key}`. {hint}")
    for number, row in enumerate(rows):
        if not isinstance(row, Mapping):
            raise InputError(f"{source}, {key}, row {number}: expected an object. {hint}")
        for name in numbers:
            if not is_finite(row.get(name)):
                raise InputError(f"{source}, {key}, row {number}: `{name}` is not a finite number. {hint}")
    return rows


def check_same_rows(ours: Sequence[Row], theirs: Sequence[Row], key: str, source: str) -> None:
    """Refuse logs of other rows: a comparison with them would look like any other, and mean nothing."""
    if [letters(row.get(key, "")) for row in ours] != [letters(row.get(key, "")) for row in theirs]:
        raise InputError(f"{source} covers other texts. Evaluate both models on the same data with the same settings.")
