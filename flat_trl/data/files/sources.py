"""Works out what a source is, and picks the reader for each of its files."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from ...errors import InputError, needing_extra
from ...hub_names import is_hub_name
from .. import text_files
from . import arrow, hub
from .columns import Columns
from .delimited import find_table, read_delimited
from .extraction import extract
from .folders import files_to_read, matching_files
from .held import HeldRows
from .json_rows import read_json
from .records import NoColumnsError, Record, check_size, document, tell
from .suffixes import DELIMITED, DOCUMENTS, EXTRACTED, JSON, PARQUET, ROWS, TEXT, suffix_of

_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_FORMATS = "JSON Lines, JSON, CSV, TSV, xlsx, Parquet, PDF, .docx, HTML, .eml or plain text (.txt)"


@dataclass(frozen=True)
class Reader:
    """Each option applies to the formats that it is for, so that one set serves several files."""

    columns: Columns
    split: str | None = None
    config_name: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None

    def __call__(self, source: str) -> Iterator[Record]:
        if isinstance(source, HeldRows):
            header, rows = arrow.header_of(source.dataset.column_names, self.columns, source), enumerate(source.dataset)
            return (
                header.record(f"{source}, row {n} (counted from 0)", [*map(row.get, header.names)]) for n, row in rows
            )
        if os.path.isdir(source):
            return self._folder(Path(source))
        if os.path.exists(source):
            return self._file(Path(source))
        if matches := matching_files(source):
            return chain.from_iterable(map(self._file, matches))
        # A mistyped path is not sent to the Hub.
        is_file = suffix_of(Path(source)) in (*ROWS, *DOCUMENTS)
        in_folder = os.path.isdir(os.path.dirname(source)) and not (self.config_name or self.split)
        if is_hub_name(source, needs_owner=True) and not (is_file or in_folder):
            return hub.read_hub(source, self.config_name, self.split, self.columns, self._text)
        raise InputError(
            f"{source or repr(source)} does not exist. Give a file, a folder, or a Hub name such as locuslab/TOFU."
        )

    def _folder(self, folder: Path) -> Iterator[Record]:
        if (folder / "dataset_dict.json").exists() or (
            any(folder.glob("data-*.arrow")) and (folder / "state.json").exists()
        ):
            yield from hub.read_saved(folder, self.split, self.columns)
        elif (self.config_name or self.split) and any(suffix_of(path) in ROWS for path in folder.rglob("*")):
            yield from hub.read_hub(str(folder.resolve()), self.config_name, self.split, self.columns, self._text)
        else:
            files = files_to_read(folder)
            check_size(folder, len(files), sum(path.stat().st_size for path in files if path.exists()))
            for path in files:
                try:
                    is_text = suffix_of(path) in TEXT
                    yield from (
                        [document(path, text_files.read_text(path, self.encoding))] if is_text else self._file(path)
                    )
                except NoColumnsError as error:  # such as an index of the documents
                    if not any(suffix_of(other) in DOCUMENTS for other in files):
                        raise
                    tell([path], f"not read to its end. {str(error).rstrip('.')}")

    def _file(self, path: Path) -> Iterator[Record]:
        suffix, start = suffix_of(path), _first_bytes(path)
        if start == b"PAR1" or (suffix in (*PARQUET, ".arrow") and start != b"vers"):  # which is a Git LFS pointer
            return arrow.read_file(path, self.columns, is_parquet=start == b"PAR1" or suffix in PARQUET)
        if start == b"PK\x03\x04" and suffix not in (*EXTRACTED, ".zip", ".odt"):
            with needing_extra("documents", path):
                from .workbooks import read_workbook
            return read_workbook(path, self.columns, self.sheet)
        data = text_files.read_bytes(path, text_files.MAX_BYTES)
        if suffix in EXTRACTED or start == b"%PDF":
            return iter([document(path, extract(data, path, self.encoding))])
        return self._text(data, path)

    def _text(self, data: bytes, path: Path) -> Iterator[Record]:
        text, suffix = text_files.to_text(data, path, self.encoding), suffix_of(path)
        if suffix in JSON or _JSON_START.match(text):
            return read_json(text, path, self.columns, self.split)
        if suffix in DELIMITED or (suffix not in (".md", ".markdown", ".rst") and self._is_table(text, path)):
            return read_delimited(text, path, self.columns, self.delimiter)
        if suffix in TEXT:
            return iter([document(path, text)])
        raise InputError(f"{path} is {'not in a known format' if text else 'empty'}. Save it as {_FORMATS}.")

    def _is_table(self, text: str, path: Path) -> bool:
        """Excel saves tab-separated tables as .txt. One line like a header, though, does not make prose one."""
        if (table := find_table(text, path, self.columns, self.delimiter)) is None:
            return False
        return sum((len(table.header.roles) > 1, table.number == 0, table.dialect["delimiter"] == "\t")) >= 2


def _first_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            return b""  # a pipe can be read only once
        with path.open("rb") as file:
            return file.read(4)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from None
