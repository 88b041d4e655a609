"""Reads xlsx workbooks, with each cell as the spreadsheet shows it."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

from openpyxl import load_workbook
from openpyxl.utils import range_boundaries

from ...errors import InputError
from ..text_files import unix_lines
from .columns import Columns, plain_name
from .number_formats import UNKNOWN_FORMAT, follows_locale, shown
from .records import Record, Unreadable
from .tables import HEADER_WITHIN, Header, Line, filled, find_header, no_header, read_table

MAX_UNPACKED = 2**28
MAX_CELLS = 20_000_000

_SHEET_ROWS = 2**20  # Excel's own limit
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f])_")
_NOT_COMPUTED = Unreadable("is a formula whose result was not saved. Open the file in a spreadsheet and save it.")
_FAILED = Unreadable("shows a spreadsheet error. Correct it.")


def read_workbook(path: Path, columns: Columns, sheet: str | None) -> Iterator[Record]:
    """Yield the records of the named sheet, or else of the one visible sheet that has the columns."""
    with _faults(path), ExitStack() as stack:
        placeholders = _check_archive(path)
        chosen, header = _choose(_open(path, stack, data_only=True).worksheets, path, columns, sheet)
        # openpyxl's streaming mode drops merged ranges, and its other mode makes an object of each cell in them.
        with chosen._get_source() as part:
            xml = part.read()
        merged = [range_boundaries(found[1].decode()) for found in _MERGED.finditer(xml)]
        # It also gives either a formula or its result, and a missing result looks like an empty cell.
        formulas = _open(path, stack, data_only=False)[chosen.title] if _FORMULA.search(xml) else None
        del xml
        grid = _Grid(chosen, path, set(header.roles.values()))
        lines = grid.lines(formulas, placeholders, merged)
        yield from read_table(filled(lines), header)
        if grid.regional:
            warnings.warn(
                f"{grid.regional}: dates that each computer shows in its own way are read as year-month-day. For "
                "another wording, type them into cells formatted as Text.",
                stacklevel=2,
            )


class _Grid:
    """The cells of a sheet. Only the `used` columns are worked out in full."""

    def __init__(self, sheet: Any, path: Path, used: set[int]) -> None:
        self.sheet = sheet
        self.used = used
        self.source = f"{path}, sheet {sheet.title!r}"
        self.regional: str | None = None

    def lines(self, formulas: Any = None, placeholders: bool = False, merged: Any = ()) -> Iterator[Line]:
        # A cell merged downwards belongs to each row that it spans.
        spans = {(top, left - 1): bottom for left, top, _, bottom in merged if left - 1 in self.used}
        carried: dict[int, tuple[int, Any]] = {}
        written = repeat(()) if formulas is None else self._rows(formulas)
        for number, (row, sources) in enumerate(zip(self._rows(self.sheet), written, strict=False), start=1):
            place = f"{self.source}, row {number}"
            cells = [_cell(cell) for cell in row]
            if all(cell is None for cell in cells) and not any(source.data_type == "f" for source in sources):
                continue
            cells += [None] * (max(self.used, default=0) + 1 - len(cells))
            for n in self.used:
                if n < len(sources) and sources[n].data_type == "f":
                    cells[n] = _formula_problem(row[n], placeholders) or cells[n]
                if n < len(row) and row[n].data_type == "d" and follows_locale(row[n].number_format):
                    self.regional = self.regional or place
                if (number, n) in spans:
                    carried[n] = spans[number, n], cells[n]
                elif n in carried and number <= carried[n][0]:
                    cells[n] = carried[n][1]
            yield place, cells

    def _rows(self, sheet: Any) -> Iterator[Any]:
        sheet.reset_dimensions()  # some programs state too small a size, at which reading would stop
        cells = 0
        for number, row in enumerate(sheet.iter_rows(), start=1):
            cells += len(row)
            if number > _SHEET_ROWS or cells > MAX_CELLS:
                raise InputError(
                    f"{self.source} is past the limit of {_SHEET_ROWS:,} rows or {MAX_CELLS:,} cells. Copy the "
                    "columns to read into a new workbook, or save it as CSV."
                )
            yield row


def _cell(cell: Any) -> Any:
    value = cell.value
    if value is None:
        return None
    if cell.data_type == "e" and value != "#N/A":  # which people also type
        return _FAILED
    if isinstance(value, str):
        return unix_lines(_ESCAPE.sub(lambda found: chr(int(found[1], 16)), value))
    # openpyxl calls the built-in formats of Asian editions General, which would turn a date into a count of days.
    if cell.number_format == "General" and cell.style_array.numFmtId:
        return UNKNOWN_FORMAT
    return shown(value, cell.number_format)


def _formula_problem(cell: Any, placeholders: bool) -> Unreadable | None:
    if (cell.value is None and cell.data_type != "str") or (placeholders and cell.value == 0):
        return _NOT_COMPUTED
    return _FAILED if cell.data_type == "e" else None


def _choose(sheets: list[Any], path: Path, columns: Columns, name: str | None) -> tuple[Any, Header]:
    titles = ", ".join(repr(sheet.title) for sheet in sheets)
    if name is not None:
        exact = [sheet for sheet in sheets if sheet.title == name]
        sheets = exact or [sheet for sheet in sheets if plain_name(sheet.title) == plain_name(str(name))]
        if not sheets:
            raise InputError(f"{path} has no sheet {name!r}. Give `sheet` as one of: {titles}.")
    tops = {sheet: list(islice(filled(_Grid(sheet, path, set()).lines()), HEADER_WITHIN)) for sheet in sheets}
    visible = [sheet for sheet in sheets if name is not None or sheet.sheet_state == "visible"]
    tables = [(sheet, header) for sheet in visible if (header := find_header(tops[sheet], columns))]
    if len(tables) > 1:
        choices = ", ".join(repr(sheet.title) for sheet, _ in tables)
        raise InputError(f"{path} has rows on several sheets. Give `sheet` as one of: {choices}.")
    others = ", ".join(repr(sheet.title) for sheet in sheets if tops[sheet] and sheet not in dict(tables))
    if not tables:
        error = no_header(list(chain.from_iterable(tops[sheet] for sheet in visible)), columns, str(path))
        hidden = f" Hidden sheets are read only if `sheet` names them: {titles}." if visible != sheets else ""
        raise InputError(f"{error}{hidden}")
    if others:
        warnings.warn(f"{path}: only the sheet {tables[0][0].title!r} is read, not {others}.", stacklevel=2)
    return tables[0]


def _check_archive(path: Path) -> bool:
    """Refuse what is not a workbook or unpacks too large. Return whether formulas hold 0 in place of results."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path} is not an xlsx workbook. Save it as .xlsx or CSV.")
        # zipfile never unpacks more than an entry states.
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED:
            raise InputError(f"{path} unpacks to more than the limit of {MAX_UNPACKED >> 20} MiB. Save it as CSV.")
        return b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")


def _open(path: Path, stack: ExitStack, data_only: bool) -> Any:
    file = stack.enter_context(path.open("rb"))  # given a path, openpyxl would judge by its suffix
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions that it would lose on saving
        return stack.enter_context(closing(load_workbook(file, read_only=True, data_only=data_only, keep_links=False)))


@contextmanager
def _faults(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:  # openpyxl passes on whatever broke, and its message may quote a cell
        raise InputError(
            f"{path} is a damaged workbook ({type(error).__name__}). Open it in a spreadsheet and save it again."
        ) from None
