"""Finds the header in a grid of cells, and makes records of the rows below it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ...errors import InputError
from .columns import Columns, plain_name
from .records import Record, is_blank, tell

HEADER_WITHIN = 50  # rows that are not empty

Line = tuple[str, Sequence[Any]]  # a row's place and its cells


class Header(NamedTuple):
    """`number` counts the rows above it that are not empty."""

    place: str
    number: int
    names: list[str]
    roles: dict[str, int]


def filled(lines: Iterable[Line]) -> Iterator[Line]:
    return (line for line in lines if not all(map(is_blank, line[1])))


def find_header(top: Sequence[Line], columns: Columns) -> Header | None:
    """The first of the `top` rows that names the columns."""
    documents = None
    for number, (place, cells) in enumerate(top):
        names = _names(cells)
        if roles := columns.find(names, place):
            if not (roles.keys() & {"text", "messages"}):
                return Header(place, number, names, roles)
            documents = documents or Header(place, number, names, roles)  # one word might yet be a title
    return documents


def no_header(top: Sequence[Line], columns: Columns, source: str) -> InputError:
    if not top:
        return InputError(f"{source} is empty. Give a file with a header and at least one row.")
    place, cells = max(top, key=lambda line: sum(not is_blank(cell) for cell in line[1]))
    return columns.missing(_names(cells), place)


def read_table(lines: Iterable[Line], header: Header) -> Iterator[Record]:
    """Yield the records of `lines`, which are the whole table without its empty rows."""
    names = {role: plain_name(header.names[n]) for role, n in header.roles.items()}
    needed = [role for role in names if role in ("prompt", "rejected", "text", "messages")] or list(names)
    above, repeats = [], []
    below = False
    for place, row in lines:
        cells = {role: row[n] if n < len(row) else None for role, n in header.roles.items()}
        if not below:
            below = place == header.place
            if not (below or any(is_blank(cells[role]) for role in needed)):
                above.append(place)
        elif len(names) > 1 and all(_is_name(cells[role], name) for role, name in names.items()):
            repeats.append(place)  # files that were joined
        else:
            yield Record(place, cells)
    tell(above, "not read as a row, because it stands above the header")
    tell(repeats, "not read as a row, because it repeats the header")


def _names(cells: Sequence[Any]) -> list[str]:
    return [cell if isinstance(cell, str) else "" for cell in cells]


def _is_name(cell: object, name: str) -> bool:
    return isinstance(cell, str) and len(cell) < len(name) + 10 and plain_name(cell) == name
