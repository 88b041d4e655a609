"""Reads and writes JSON files, with errors that name the file and the line."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError
from .text_files import decode, read_bytes

MAX_BYTES = 2**30

_DECODER = json.JSONDecoder()
_NOT_BLANK = re.compile(r"[^\s\ufeff\x1a]")  # joined files have a BOM at each seam; DOS tools end with Ctrl-Z


class RepeatedKeyError(ValueError):
    """For a decoder's `object_pairs_hook` to raise."""


def read_values(path: Path) -> list[tuple[int, Any]]:
    """Return every top-level JSON value with the line it starts on: one for JSON, one a line for JSON Lines."""
    return list(parse_values(decode(read_bytes(path, MAX_BYTES), path), path))


def parse_values(
    text: str, path: Path, decoder: json.JSONDecoder = _DECODER, *, items: bool = False
) -> Iterator[tuple[int, Any]]:
    """Yield each top-level value with the line it starts on; with `items`, an array's items in place of the array."""
    if not _NOT_BLANK.search(text):
        raise InputError(f"{path} is empty. Fetch the file again.")
    end, line, counted = 0, 1, 0
    in_array = after_item = False
    while found := _NOT_BLANK.search(text, end):
        line += text.count("\n", counted, found.start())
        counted, end = found.span()
        if items and found[0] == ("]" if in_array else "["):
            in_array, after_item = not in_array, False
        elif after_item:
            if found[0] != ",":
                raise InputError(f"{path}, line {line}: not valid JSON (a comma is missing before this). Correct it.")
            after_item = False
        else:
            value, end = _parse_value(text, counted, decoder, path, line)
            after_item = in_array
            yield line, value
    if in_array:
        raise InputError(f"{path}, line {line}: not valid JSON (the array is never closed). Fetch the file again.")


def read_rows(path: Path) -> list[tuple[str, Any]]:
    """Return the rows of JSON Lines or of a JSON array, each with its place in the file for messages."""
    values = read_values(path)
    if len(values) == 1 and isinstance(values[0][1], list):
        return [(f"{path}, item {number}", row) for number, row in enumerate(values[0][1], start=1)]
    return [(f"{path}, line {line}", row) for line, row in values]


def _parse_value(text: str, start: int, decoder: json.JSONDecoder, path: Path, line: int) -> tuple[Any, int]:
    try:
        return decoder.raw_decode(text, start)
    except json.JSONDecodeError as error:
        within = f" in the value that starts on line {line}" if error.lineno != line else ""
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON{within} ({error.msg}). Correct it, "
            "or fetch the file again."
        ) from None
    except RepeatedKeyError:
        raise InputError(f"{path}, line {line}: an object has the same key twice. Remove one of the two.") from None
    except RecursionError:
        raise InputError(f"{path}, line {line}: the JSON is nested too deeply. Check the file's name.") from None
