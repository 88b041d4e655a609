"""Works out what a source is, and picks its reader."""

import glob
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from ...errors import InputError
from ...hub_names import is_hub_name
from .. import text_files
from . import folders
from .arrow import read_arrow, read_dataset, read_parquet, read_stream
from .columns import Columns
from .delimited import find_table, read_delimited
from .extraction import extract
from .held import HeldRows
from .hub import open_split, read_file
from .json_rows import read_json
from .records import Record, check_size
from .suffixes import DELIMITED, DOCUMENTS, EXTRACTED, JSON, PARQUET, ROWS, TEXT, suffix_of

_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_FORMATS = "JSON Lines, JSON, CSV, TSV, xlsx, Parquet, PDF, .docx, HTML, .eml or plain text (.txt)"


@dataclass(frozen=True)
class Reader:
    """Each option applies to the formats that it is for, so that one set serves several files."""

    columns: Columns
    split: str | None
    config_name: str | None
    sheet: str | None
    encoding: str | None
    delimiter: str | None

    def __call__(self, source: str) -> Iterator[Record]:
        if isinstance(source, HeldRows):
            return read_dataset(source.dataset, self.columns, source)
        if os.path.isdir(source):
            return self._folder(Path(source))
        if os.path.exists(source):
            return self._file(Path(source))
        if matches := sorted(path for path in map(Path, glob.glob(source, recursive=True)) if path.is_file()):
            return chain.from_iterable(map(self._file, matches))
        # A mistyped path is not sent to the Hub.
        is_file = suffix_of(Path(source)) in (*ROWS, *DOCUMENTS)
        in_folder = os.path.isdir(os.path.dirname(source)) and not (self.config_name or self.split)
        if is_hub_name(source, needs_owner=True) and not (is_file or in_folder):
            return self._hub(source)
        raise InputError(
            f"{source or repr(source)} does not exist. Give a file, a folder, or a Hub name such as locuslab/TOFU."
        )

    def _file(self, path: Path) -> Iterator[Record]:
        suffix = suffix_of(path)
        start = _first_bytes(path)
        if suffix in EXTRACTED or start == b"%PDF":
            text = extract(text_files.read_bytes(path, text_files.MAX_BYTES), path, self.encoding)
            return iter([Record(str(path), {"text": text})])
        if start == b"PAR1":
            return read_parquet(path, self.columns)
        if suffix == ".arrow":
            return read_arrow(path, self.columns)
        if start == b"PK\x03\x04" and suffix not in (".zip", ".odt"):
            from .workbooks import read_workbook

            return read_workbook(path, self.columns, self.sheet)
        if suffix in PARQUET and not start.startswith(b"vers"):  # `read_text` knows Git LFS pointers
            return read_parquet(path, self.columns)
        return self._text(text_files.read_text(path, self.encoding), path)

    def _hub(self, name: str) -> Iterator[Record]:
        split = open_split(name, self.config_name, self.split)
        if split.files and all(suffix_of(Path(file)) in (*JSON, *DELIMITED) for file in split.files):
            for file in split.files:  # not through `datasets`, which would make 7 of 007 and a gap of NA
                path, data = read_file(name, file)
                yield from self._text(text_files.to_text(data, path, self.encoding), path)
        else:
            yield from read_stream(split.builder, split.name, self.columns, f"{name}, split {split.name}")

    def _text(self, text: str, path: Path) -> Iterator[Record]:
        suffix = suffix_of(path)
        if suffix in JSON or _JSON_START.match(text):
            return read_json(text, path, self.columns)
        if suffix in DELIMITED or self._is_table(text, path):
            return read_delimited(text, path, self.columns, self.delimiter)
        if suffix in TEXT:
            return iter([Record(str(path), {"text": text})])
        raise InputError(f"{path} is {'not in a known format' if text else 'empty'}. Save it as {_FORMATS}.")

    def _is_table(self, text: str, path: Path) -> bool:
        """Excel saves tab-separated tables as .txt. One line like a header, though, does not make prose one."""
        if suffix_of(path) in (".md", ".markdown", ".rst"):
            return False
        table = find_table(text, path, self.columns, self.delimiter)
        if table is None:
            return False
        signs = (len(table.header.roles) > 1, table.header.number == 0, table.dialect["delimiter"] == "\t")
        return sum(signs) >= 2

    def _folder(self, folder: Path) -> Iterator[Record]:
        if saved := folders.saved_files(folder, self.split):
            yield from chain.from_iterable(read_arrow(path, self.columns) for path in saved)
            return
        files = sorted(folders.walk(folder))
        if (self.config_name or self.split) and any(suffix_of(path) in ROWS for path in files):
            yield from self._hub(str(folder.resolve()))
            return
        chosen = folders.files_to_read(folder, files)
        check_size(folder, len(chosen), sum(path.stat().st_size for path in chosen if path.exists()))
        for path in chosen:
            if suffix_of(path) in TEXT:
                yield Record(str(path), {"text": text_files.read_text(path, self.encoding)})
            else:
                yield from self._file(path)


def _first_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            return b""  # a pipe can be read only once
        with path.open("rb") as file:
            return file.read(4)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from None
