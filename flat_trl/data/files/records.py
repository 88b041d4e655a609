"""What every reader yields, the limits that they share, and how they name what they leave out."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...errors import InputError

MAX_ROWS = 2_000_000
MAX_CHARACTERS = 2**30

_PLACES_LISTED = 50


class Record(NamedTuple):
    """A row of a file, with its cells by role. `place` names the row, and `origin` its file and columns."""

    place: str
    cells: dict[str, Any]
    origin: str


class RowError(ValueError):
    """The cause and the cure of a row's fault. Whoever knows the row's place reports it."""


class NoColumnsError(InputError):
    """A file's columns fit no layout."""


class NoRecordsError(InputError):
    """A file that was to be a table of records holds rows or documents."""


def document(place: object, text: str) -> Record:
    return Record(str(place), {"text": text}, str(place))


def is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and (not value or value.isspace()))


def check_size(source: object, rows: int, characters: int) -> None:
    """Refuse a source that has grown past the limits. A small compressed file can hold a great deal."""
    if rows > MAX_ROWS:
        raise InputError(f"{source} has more than the limit of {MAX_ROWS:,} rows. Use fewer rows.")
    if characters > MAX_CHARACTERS:
        raise InputError(f"{source} holds more than the limit of {MAX_CHARACTERS >> 20} MiB of text. Use fewer rows.")


def tell(places: Sequence[object], note: str) -> None:
    """Warn once of something that holds at `places`, if there are any, as in `a.csv, line 3; line 9: note.`"""
    if places:
        first, *others = map(str, places[:_PLACES_LISTED])
        shared = first.rpartition(", ")[0] + ", "  # the file, and its sheet
        listed = "; ".join([first, *(place.removeprefix(shared) for place in others)])
        more = f" (and {len(places) - _PLACES_LISTED} more)" if len(places) > _PLACES_LISTED else ""
        warnings.warn(f"{listed}{more}: {note}.", stacklevel=3)
