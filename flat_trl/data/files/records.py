"""What every reader yields, and the limits that they share."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...errors import InputError

MAX_ROWS = 2_000_000
MAX_CHARACTERS = 2**30
MAX_DEPTH = 32
MAX_MESSAGES = 200  # each assistant turn repeats the turns before it


class Record(NamedTuple):
    """A row of the source: its place for messages, and its cells under the roles of `columns.Columns`."""

    place: str
    cells: dict[str, Any]


@dataclass(frozen=True)
class Unreadable:
    """A cell whose text is not known. That matters only if its column is used."""

    problem: str


class RowError(ValueError):
    """The cause and the cure of a row's fault, for whoever knows the row's place to report."""


class NoRecordsError(InputError):
    """A file that was to be a table of records holds rows or documents."""


def is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and (not value or value.isspace()))


def check_size(source: object, rows: int, characters: int) -> None:
    """Refuse a source that has grown past the limits. A small packed file can hold a great deal."""
    if rows > MAX_ROWS:
        raise InputError(f"{source} has more than the limit of {MAX_ROWS:,} rows. Use fewer rows.")
    if characters > MAX_CHARACTERS:
        raise InputError(f"{source} holds more than the limit of {MAX_CHARACTERS >> 20} MiB of text. Use fewer rows.")


def tell(places: Sequence[object], note: str) -> None:
    """Warn once of something that holds at `places`, if there are any."""
    if places:
        more = f" (and {len(places) - 1} more)" if len(places) > 1 else ""
        warnings.warn(f"{places[0]}{more}: {note}.", stacklevel=3)
