"""Reads CSV and TSV. Every cell is text."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError
from .columns import Columns
from .records import MAX_CHARACTERS, Record, is_blank
from .tables import HEADER_WITHIN, Header, Line, filled, find_header, no_header, read_table

_DELIMITERS = ",;\t|"
_NO_DELIMITER = "\x01"  # which `read_text` lets no text hold
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*$', re.IGNORECASE | re.MULTILINE)  # Excel's first line
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


class Table(NamedTuple):
    """How a text was found to be laid out. `dialect` is for `csv.reader`."""

    dialect: dict[str, Any]
    header: Header


def find_table(text: str, path: Path, columns: Columns, delimiter: str | None) -> Table | None:
    """Find the delimiter under which a row near the top names the columns."""
    tables = []
    for candidate in _candidates(text, delimiter):
        dialect: dict[str, Any] = {"delimiter": candidate}
        if header := find_header(_top(text, path, dialect), columns):
            tables.append(Table(dialect, header))
    if not tables:
        return None
    dialect, header = max(tables, key=lambda table: (len(table.header.roles), len(table.header.names)))
    if len(header.names) == 1:
        return Table({"delimiter": _NO_DELIMITER}, header)  # a lone column's commas are text, quoted or not
    # A header typed as `question, answer` shows that the space belongs to the delimiter.
    spaced = all(name.startswith(" ") for name in header.names[1:] if name)
    return Table({**dialect, "skipinitialspace": spaced}, header)


def read_delimited(text: str, path: Path, columns: Columns, delimiter: str | None) -> Iterator[Record]:
    """Yield the records of a table, or say why `text` is not one."""
    table = find_table(text, path, columns, delimiter)
    if table is None:
        tops = [_top(text, path, {"delimiter": candidate}) for candidate in _candidates(text, delimiter)]
        raise no_header(max(tops, key=lambda top: sum(len(cells) > 1 for _, cells in top)), columns, str(path))
    dialect, header = table
    if dialect["delimiter"] == "\t" and _has_bare_quotes(text, path, table):
        dialect = {**dialect, "quoting": csv.QUOTE_NONE}
    return read_table(_aligned(_lines(text, path, dialect, strict_after=header.number), header), header)


def _candidates(text: str, delimiter: str | None) -> str:
    if delimiter is None:
        declared = _DECLARED.match(text)
        return declared[1] if declared else _DELIMITERS
    delimiter = "\t" if delimiter in (r"\t", "tab") else delimiter
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(rf"`delimiter` is {delimiter!r}. Give one character, such as ; or \t for a tab.")
    return delimiter


def _top(text: str, path: Path, dialect: dict[str, Any]) -> list[Line]:
    return list(islice(_lines(text[: 2**18], path, dialect, strict_after=HEADER_WITHIN), HEADER_WITHIN))


def _lines(text: str, path: Path, dialect: dict[str, Any], strict_after: int) -> Iterator[Line]:
    """Yield the rows that are not empty. Quotes must be right after row `strict_after`; a title's need not be."""
    source = (found[0] for found in _LINE.finditer(text))
    lenient, strict = (csv.reader(source, strict=value, **dialect) for value in (False, True))
    count = 0
    while True:
        place = f"{path}, line {lenient.line_num + strict.line_num + 1}"
        before = csv.field_size_limit(MAX_CHARACTERS)  # one setting for the whole process, so it is put back
        try:
            cells = next(strict if count > strict_after else lenient, None)
        except csv.Error:
            raise InputError(
                f"{place}: a cell starts with a quotation mark but does not end with one. Put the whole cell in "
                'quotation marks and double those inside it ("").'
            ) from None
        finally:
            csv.field_size_limit(before)
        if cells is None:
            return
        for line in filled([(place, cells)]):
            count += 1
            yield line


def _has_bare_quotes(text: str, path: Path, table: Table) -> bool:
    """Whether this is TSV that gives quotation marks no meaning, as databases and `"\\t".join` write it."""
    dialect, header = table
    if '"' not in text:
        return False
    with suppress(InputError):
        for _ in _lines(text, path, dialect, header.number):
            pass
        return False
    bare = islice(_lines(text, path, {**dialect, "quoting": csv.QUOTE_NONE}, 0), header.number, None)
    return next(bare)[1] == header.names and all(len(cells) == len(header.names) for _, cells in bare)


def _aligned(lines: Iterator[Line], header: Header) -> Iterator[Line]:
    """Refuse a row that an unquoted delimiter has pushed to the right: its answer would be cut short."""
    width = len(header.names)
    named = max(n for n, name in enumerate(header.names) if name.strip()) + 1
    # If the last column is never empty, a pushed row shows as text beyond it. Otherwise only its length tells.
    last_is_needed = named - 1 in (header.roles.get(role) for role in ("prompt", "rejected", "text"))
    yield from islice(lines, header.number + 1)
    for place, cells in lines:
        if not all(map(is_blank, cells[named:])) or (len(cells) > width and not last_is_needed):
            raise InputError(
                f"{place}: there are {len(cells)} cells, but the header names {named}. Put quotation marks around "
                "a cell that holds the delimiter, or give the further column a name."
            )
        yield place, cells
