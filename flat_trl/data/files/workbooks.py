"""Reads xlsx workbooks, with each cell as the spreadsheet shows it. pandas would give 7 for a cell that shows 007."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any

from openpyxl import load_workbook
from openpyxl.utils import range_boundaries

from ...errors import InputError
from ..text_files import unix_lines
from .columns import Columns, plain_name
from .number_formats import UNKNOWN_FORMAT, follows_locale, shown
from .records import Record, is_blank, tell
from .tables import HEADER_WITHIN, Line, find_header, no_header, read_table
from .values import Unreadable

MAX_UNPACKED = 2**28
MAX_CELLS = 20_000_000

_SHEET_ROWS = 2**20  # Excel's own limit
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f])_")
_NOT_COMPUTED = Unreadable("is a formula whose result was not saved. Open the file in a spreadsheet and save it.")
_REGIONAL = (
    "dates that each computer shows in its own way are read as year-month-day. For another form, type it as text"
)


def read_workbook(path: Path, columns: Columns, name: str | None) -> Iterator[Record]:
    """Yield the records of the sheet of that `name`, or else of the one visible sheet that has the columns."""
    try:
        with ExitStack() as stack:
            yield from _Workbook(path, stack).records(columns, name)
    except (InputError, Warning):
        raise
    except Exception as error:  # openpyxl passes on whatever broke, and its message may quote a cell
        raise InputError(
            f"{path} is a damaged workbook ({type(error).__name__}). Open it in a spreadsheet and save it again."
        ) from None


class _Workbook:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path, self._stack = path, stack
        self._regional: dict[str, str] = {}  # for each sheet, the first row with such a date
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(f"{path} is not an xlsx workbook. Save it as .xlsx or CSV.")
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_UNPACKED >> 20} MiB. Save it as CSV.")
            self._has_placeholders = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")  # 0 for each result
            if any(re.match(r"xl/(comments|media/)", name) for name in archive.namelist()):
                tell([path], "comments and pictures are not read")

    def records(self, columns: Columns, name: str | None) -> Iterator[Record]:
        path, sheets = self._path, {sheet.title: sheet for sheet in self._open(data_only=True).worksheets}
        if name is None:
            wanted = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
        else:
            wanted = [name] if name in sheets else [own for own in sheets if plain_name(own) == plain_name(str(name))]
        titles = ", ".join(map(repr, sheets))
        if not wanted:
            raise InputError(f"{path} has no sheet {name!r}. Give `sheet` as one of: {titles}.")
        tops = {own: list(islice(self._lines(sheets[own]), HEADER_WITHIN)) for own in (wanted if name else sheets)}
        found = {own: at for own in wanted if (at := find_header(tops[own], columns, f"{path}, sheet {own!r}"))}
        if len(found) > 1:
            raise InputError(
                f"{path} has rows on several sheets. Give `sheet` as one of: {', '.join(map(repr, found))}."
            )
        if not found:
            error = no_header(list(chain(*map(tops.__getitem__, wanted))), columns, path)
            raise (
                type(error)(f"{error} For another sheet, give `sheet`: {titles}.")
                if len(wanted) < len(sheets)
                else error
            )
        title, header = found.popitem()
        if others := ", ".join(repr(own) for own in tops if tops[own] and own != title):
            tell([path], f"only the sheet {title!r} is read, not {others}")
        yield from read_table(self._lines(sheets[title]), *header)
        tell([self._regional[title]] if title in self._regional else [], _REGIONAL)

    def _lines(self, sheet: Any) -> Iterator[Line]:
        # openpyxl's streaming mode drops merged ranges, and its other mode makes an object of each cell in them.
        with sheet._get_source() as part:
            xml = part.read()
        merged = (range_boundaries(found[1].decode()) for found in _MERGED.finditer(xml))
        spans = {(top, left - 1): bottom for left, top, _, bottom in merged}
        # It also gives either a formula or its result, and a missing result looks like an empty cell.
        views = [sheet, self._open(data_only=False)[sheet.title]] if _FORMULA.search(xml) else [sheet]
        del xml
        for view in views:
            view.reset_dimensions()  # some programs state too small a size, at which reading would stop
        source, count, carried = f"{self._path}, sheet {sheet.title!r}", 0, dict[int, tuple[int, Any]]()
        for number, rows in enumerate(zip(*(view.iter_rows() for view in views), strict=True), start=1):
            place, count = f"{source}, row {number}", count + len(rows[0])
            if number > _SHEET_ROWS or count > MAX_CELLS:
                raise InputError(
                    f"{source} is past the limit of {_SHEET_ROWS:,} rows or {MAX_CELLS:,} cells. Copy the columns to "
                    "read into a new workbook, or save it as CSV."
                )
            cells = {n: self._text(cell, own) for n, (cell, own) in enumerate(zip_longest(rows[0], rows[-1]))}
            if all(map(is_blank, cells.values())):
                continue
            if any(cell.data_type == "d" and follows_locale(cell.number_format) for cell in rows[0]):
                self._regional.setdefault(sheet.title, place)
            # A cell merged downwards belongs to each row that it spans.
            carried |= {n: (spans[number, n], text) for n, text in cells.items() if (number, n) in spans}
            cells |= {n: text for n, (bottom, text) in carried.items() if number <= bottom}
            yield place, [cells.get(n) for n in range(max(cells) + 1)]

    def _text(self, cell: Any, written: Any) -> str | Unreadable | None:
        value, is_formula = cell.value, written.data_type == "f"
        if is_formula and ((value is None and cell.data_type != "str") or (self._has_placeholders and value == 0)):
            return _NOT_COMPUTED
        if cell.data_type == "e" and (is_formula or value != "#N/A"):  # which people also type
            return Unreadable("shows a spreadsheet error. Correct it.")
        if value is None or isinstance(value, str):
            return value and unix_lines(_ESCAPE.sub(lambda found: chr(int(found[1], 16)), value))
        # openpyxl calls the built-in formats of Asian editions General, which would turn a date into a count of days.
        if cell.number_format == "General" and cell.style_array.numFmtId:
            return UNKNOWN_FORMAT
        return shown(value, cell.number_format)

    def _open(self, data_only: bool) -> Any:
        file = self._stack.enter_context(self._path.open("rb"))  # given a path, openpyxl would judge by its suffix
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that it would lose on saving
            book = load_workbook(file, read_only=True, data_only=data_only, keep_links=False)
        return self._stack.enter_context(closing(book))
