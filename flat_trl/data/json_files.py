"""Reads and writes JSON files, with errors that name the file and the line."""

import json
import os
import re
from pathlib import Path
from typing import Any

from ..errors import InputError

MAX_BYTES = 2**30

_DECODER = json.JSONDecoder()
_NOT_BLANK = re.compile(r"[^\s\ufeff\x1a]")  # joined files have a BOM at each seam; DOS tools end with Ctrl-Z


def read_values(path: Path) -> list[tuple[int, Any]]:
    """Return every top-level JSON value with the line it starts on: one for JSON, one a line for JSON Lines."""
    text = _read_text(path)
    values, end, line, counted = [], 0, 1, 0
    while found := _NOT_BLANK.search(text, end):
        line += text.count("\n", counted, found.start())
        counted = found.start()
        try:
            value, end = _DECODER.raw_decode(text, counted)
        except json.JSONDecodeError as error:
            start = f" in the value that starts on line {line}" if error.lineno != line else ""
            raise InputError(
                f"{path}, line {error.lineno}, column {error.colno}: not valid JSON{start} ({error.msg}). Correct it, "
                "or fetch the file again."
            ) from None
        except RecursionError:
            raise InputError(f"{path}, line {line}: the JSON is nested too deeply. Check the file's name.") from None
        values.append((line, value))
    if not values:
        raise InputError(f"{path} is empty. Fetch the file again.")
    return values


def read_rows(path: Path) -> list[tuple[str, Any]]:
    """Return the rows of JSON Lines or of a JSON array, each with its place in the file for messages."""
    values = read_values(path)
    if len(values) == 1 and isinstance(values[0][1], list):
        return [(f"{path}, item {number}", row) for number, row in enumerate(values[0][1], start=1)]
    return [(f"{path}, line {line}", row) for line, row in values]


def write_json(path: Path, value: Any) -> None:
    """Write `value` so that `path` is never left half written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    partial.write_text(json.dumps(value, indent=1) + "\n", encoding="utf-8")
    partial.replace(path)


def _read_text(path: Path) -> str:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MiB. Use fewer rows.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"{path}, line {line}: the text is not {encoding.upper()}. Save the file as UTF-8.") from None
