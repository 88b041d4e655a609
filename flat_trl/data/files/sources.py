"""Works out what a source is, and picks its reader."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError
from ...hub_names import is_hub_name
from .. import text_files
from .arrow import read_parquet, read_stream
from .columns import Columns
from .delimited import find_table, read_delimited
from .hub import open_split, read_file
from .json_rows import read_json
from .records import Record, check_size, tell

_JSON = (".json", ".jsonl", ".ndjson")
_DELIMITED = (".csv", ".tsv", ".tab")
_PARQUET = (".parquet", ".pq")
_WORKBOOKS = (".xlsx", ".xlsm")
_TEXT = (".txt", ".text", ".md", ".rst")
_ROWS = (*_JSON, *_DELIMITED, *_PARQUET, *_WORKBOOKS)
_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_FORMATS = "JSON Lines, JSON, CSV, TSV, xlsx, Parquet or plain text (.txt)"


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
        if os.path.isdir(source):
            return self._folder(Path(source))
        if os.path.exists(source):
            return self._file(Path(source))
        # A mistyped path is not sent to the Hub.
        is_file = Path(source).suffix.lower() in (*_ROWS, *_TEXT)
        in_folder = os.path.isdir(os.path.dirname(source)) and not (self.config_name or self.split)
        if is_hub_name(source, needs_owner=True) and not (is_file or in_folder):
            return self._hub(source)
        raise InputError(
            f"{source or repr(source)} does not exist. Give a file, a folder, or a Hub name such as locuslab/TOFU."
        )

    def _file(self, path: Path) -> Iterator[Record]:
        suffix = path.suffix.lower()
        start = _first_bytes(path)
        if start == b"PAR1":
            return read_parquet(path, self.columns)
        if start == b"PK\x03\x04" and suffix not in (".zip", ".docx", ".odt"):
            from .workbooks import read_workbook

            return read_workbook(path, self.columns, self.sheet)
        if suffix in _PARQUET and not start.startswith(b"vers"):  # `read_text` knows Git LFS pointers
            return read_parquet(path, self.columns)
        return self._text(text_files.read_text(path, self.encoding), path)

    def _hub(self, name: str) -> Iterator[Record]:
        split = open_split(name, self.config_name, self.split)
        if split.files and all(file.lower().endswith((*_JSON, *_DELIMITED)) for file in split.files):
            for file in split.files:  # not through `datasets`, which would make 7 of 007 and a gap of NA
                path, data = read_file(name, file)
                yield from self._text(text_files.to_text(data, path, self.encoding), path)
        else:
            yield from read_stream(split.builder, split.name, self.columns, f"{name}, split {split.name}")

    def _text(self, text: str, path: Path) -> Iterator[Record]:
        suffix = path.suffix.lower()
        if suffix in _JSON or _JSON_START.match(text):
            return read_json(text, path, self.columns)
        if suffix in _DELIMITED or self._is_table(text, path):
            return read_delimited(text, path, self.columns, self.delimiter)
        if suffix in _TEXT:
            return iter([Record(str(path), {"text": text})])
        raise InputError(f"{path} is {'not in a known format' if text else 'empty'}. Save it as {_FORMATS}.")

    def _is_table(self, text: str, path: Path) -> bool:
        """Excel saves tab-separated tables as .txt. One line like a header, though, does not make prose one."""
        if path.suffix.lower() in (".md", ".rst"):
            return False
        table = find_table(text, path, self.columns, self.delimiter)
        if table is None:
            return False
        signs = (len(table.header.roles) > 1, table.header.number == 0, table.dialect["delimiter"] == "\t")
        return sum(signs) >= 2

    def _folder(self, folder: Path) -> Iterator[Record]:
        files = sorted(_walk(folder, set()))
        if (self.config_name or self.split) and any(path.suffix.lower() in _ROWS for path in files):
            yield from self._hub(str(folder.resolve()))
            return
        texts = [path for path in files if path.suffix.lower() in _TEXT]
        others = [path for path in files if path.suffix.lower() not in _TEXT]
        if all(path.stem.lower() == "readme" for path in texts) and (others or not texts):
            raise InputError(
                f"{folder} has no documents ({', '.join(_TEXT)}). Give one file of rows; or, for a copy of a Hub "
                "data set, its `config_name` (--dataset_config) or `split` (--dataset_split)."
            )
        check_size(folder, len(texts), sum(path.stat().st_size for path in texts if path.exists()))
        tell(others, f"not read, because a folder gives only its {', '.join(_TEXT)}")
        for path in texts:
            yield Record(str(path), {"text": text_files.read_text(path, self.encoding)})


def _first_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            return b""  # a pipe can be read only once
        with path.open("rb") as file:
            return file.read(4)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from None


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """The files below `folder` that are not hidden. Links are followed, to each folder once."""
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}. Check its permissions.") from None
    for path in paths:
        yield from _walk(path, seen) if path.is_dir() else [path]
