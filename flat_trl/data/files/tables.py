"""Finds the header in a grid of cells, and makes records of the rows below it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from ...errors import InputError
from .columns import Columns, Header, plain_name
from .records import Record, is_blank, tell

HEADER_WITHIN = 50  # rows that are not empty
TOTAL = re.compile(r"\W*((grand |sub-? ?)?totals?|sum)( rows| count)?[\s\d:=,.()]*", re.IGNORECASE)

Line = tuple[str, Sequence[Any]]  # a row's place and its cells. Readers leave out the empty rows.


def find_header(top: Sequence[Line], columns: Columns, file: object) -> tuple[int, Header] | None:
    """The first of the `top` rows that names the columns, with its position."""
    lone = None
    for number, (place, cells) in enumerate(top):
        if header := columns.find(_names(cells), file, place):
            if not header.roles.keys() & {"text", "messages"}:
                return number, header
            lone = lone or (number, header)  # one word might yet be a title
    return lone


def no_header(top: Sequence[Line], columns: Columns, file: object) -> InputError:
    if not top:
        return InputError(f"{file} is empty. Give a file with a header and at least one row.")
    place, cells = max(top, key=lambda line: sum(not is_blank(cell) for cell in line[1]))
    return columns.missing(_names(cells), place)


def read_table(lines: Iterable[Line], number: int, header: Header) -> Iterator[Record]:
    """Yield the records below the header, which is at position `number`, and name the rows and columns left out."""
    lines, filled = iter(lines), set[int]()
    skipped = defaultdict(list, {"stands above the header": [place for place, _ in islice(lines, number + 1)][:-1]})
    names = {n: plain_name(header.names[n]) for n in header.roles.values()}
    for place, row in lines:
        texts = _names(row) + [""] * len(header.names)
        if all(plain_name(texts[n]) == name for n, name in names.items()):
            skipped["repeats the header"].append(place)  # files that were joined
        elif TOTAL.fullmatch(texts[next(iter(names))] or texts[0]):
            skipped["is a total"].append(place)
        else:
            filled.update(n for n, cell in enumerate(row) if not is_blank(cell))
            yield header.record(place, row)
    header.tell_unused(filled)
    for reason, places in skipped.items():
        tell(places, f"not read as a row, because it {reason}")


def _names(cells: Sequence[Any]) -> list[str]:
    return [cell if isinstance(cell, str) else "" for cell in cells]
