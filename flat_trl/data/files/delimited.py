"""Reads CSV and TSV. Every cell is text. pandas would shift or drop the cells of a row that is too long."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, islice
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError
from .columns import Columns, Header
from .records import MAX_CHARACTERS, Record, is_blank, tell
from .tables import HEADER_WITHIN, Line, find_header, no_header, read_table

DELIMITERS = ",;\t|"

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*$', re.IGNORECASE | re.MULTILINE)  # Excel's first line
_QUOTE_IT = "Put quotation marks around a cell that holds the delimiter, and give each row one cell for each column"


class Table(NamedTuple):
    """`dialect` is for `csv.reader`, and `number` counts the rows above the header."""

    dialect: dict[str, Any]
    number: int
    header: Header


def find_table(text: str, path: Path, columns: Columns, delimiter: str | None) -> Table | None:
    """Find the delimiter under which a row near the top names the most columns."""
    tops = _tops(text, path, delimiter)
    tables = [Table({"delimiter": own}, *found) for own in tops if (found := find_header(tops[own], columns, path))]
    table = max(tables, key=lambda table: (len(table.header.roles), len(table.header.names)), default=None)
    if table and len(table.header.names) == 1:
        table.dialect["delimiter"] = "\x01"  # which no text holds: a lone column's commas are text, quoted or not
    elif table:  # a header typed as `question, answer` shows that the space belongs to the delimiter
        table.dialect["skipinitialspace"] = all(name.startswith(" ") for name in table.header.names[1:] if name)
    return table


def read_delimited(text: str, path: Path, columns: Columns, delimiter: str | None) -> Iterator[Record]:
    """Yield the records of a table, or say why `text` is not one."""
    if (table := find_table(text, path, columns, delimiter)) is None:
        top = max(_tops(text, path, delimiter).values(), key=lambda top: sum(len(cells) > 1 for _, cells in top))
        raise no_header(top, columns, path)
    dialect, number, header = table
    if dialect["delimiter"] == "\t" and _has_bare_quotes(text, path, table):
        dialect["quoting"] = csv.QUOTE_NONE
    _check_widths(text, path, table)
    return read_table(split_lines(text, path, dialect, number), number, header)


def split_lines(text: str, path: Path, dialect: dict[str, Any], strict_after: int = -1) -> Iterator[Line]:
    """Yield the rows that are not empty. Quotes must be right after row `strict_after`; a title's need not be."""
    declared = _DECLARED.match(text)
    source = (found[0] for found in re.finditer(r"[^\n]*\n|[^\n]+", text[declared.end() :] if declared else text))
    lenient, strict = (csv.reader(source, strict=value, **dialect) for value in (False, True))
    for number in count():
        cells: list[str] | None = []
        while cells is not None and all(map(is_blank, cells)):
            place = f"{path}, line {lenient.line_num + strict.line_num + 1}"
            before = csv.field_size_limit(MAX_CHARACTERS)  # one setting for the whole process, so it is put back
            try:
                cells = next(strict if number > strict_after else lenient, None)
            except csv.Error:
                raise InputError(
                    f"{place}: a cell starts with a quotation mark but does not end with one. Put the whole cell in "
                    'quotation marks and double those inside it ("").'
                ) from None
            finally:
                csv.field_size_limit(before)
        if cells is None:
            return
        yield place, cells


def _tops(text: str, path: Path, delimiter: str | None) -> dict[str, list[Line]]:
    """The first rows under each delimiter that is possible."""
    delimiter = "\t" if delimiter in (r"\t", "tab") else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(rf"`delimiter` is {delimiter!r}. Give one character, such as ; or \t for a tab.")
    declared = _DECLARED.match(text)
    return {
        own: list(islice(split_lines(text[: 2**18], path, {"delimiter": own}, HEADER_WITHIN), HEADER_WITHIN))
        for own in delimiter or (declared[1] if declared else DELIMITERS)
    }


def _has_bare_quotes(text: str, path: Path, table: Table) -> bool:
    """Whether this is TSV that gives quotation marks no meaning, as databases and `"\\t".join` write it."""
    dialect, number, header = table
    with suppress(InputError):
        if '"' not in text or all(split_lines(text, path, dialect, number)):
            return False
    bare = islice(split_lines(text, path, {**dialect, "quoting": csv.QUOTE_NONE}), number, None)
    return next(bare)[1] == header.names and all(len(cells) == len(header.names) for _, cells in bare)


def _check_widths(text: str, path: Path, table: Table) -> None:
    """Find the rows in which an unquoted delimiter has split a cell, so that a part of it would be lost.

    A row that is wider than the header is refused. Where the last columns may be empty, a split cell still fits, and
    leaves two signs: the row is wider than others, and a cell starts with a space. One is a warning, and both an error.
    """
    dialect, number, header = table
    named = max(n for n, name in enumerate(header.names) if name.strip()) + 1
    needed = 1 + max(header.roles.get(role, 0) for role in ("prompt", "rejected", "text", "subject", "name"))
    rows = [islice(split_lines(text, path, dialect, number), number + 1, None) for _ in range(2)]
    fewest = min((len(cells) for _, cells in rows[0] if len(cells) >= max(needed, 2)), default=named)
    doubtful = []
    for place, cells in rows[1]:
        filled = [n for n, cell in enumerate(cells) if not is_blank(cell)]
        spaced = [n for n in filled if n and cells[n].startswith(" ") and dialect["delimiter"] in ",;"]
        if filled[-1] >= named or (len(cells) > len(header.names) and needed < named):
            raise InputError(f"{place}: there are {len(cells)} cells, but the header names {named}. {_QUOTE_IT}.")
        if filled[-1] >= fewest and spaced:
            raise InputError(f"{place}: there are {len(cells)} cells, but other rows have {fewest}. {_QUOTE_IT}.")
        if filled[-1] >= fewest or (spaced and spaced[-1] >= needed):
            doubtful.append(place)
    tell(doubtful, f"a delimiter may have split a cell in two. {_QUOTE_IT}")
