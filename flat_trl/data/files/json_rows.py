"""Reads rows from JSON and JSON Lines."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..json_files import RepeatedKeyError, parse_values
from .columns import Columns
from .records import Record, RowError, is_blank


class Number(str):
    """A JSON number as it was typed: `1.10` is an answer, not 1.1."""


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    value = dict(pairs)
    if len(value) < len(pairs):
        raise RepeatedKeyError
    return value


_DECODER = json.JSONDecoder(parse_float=Number, parse_int=Number, object_pairs_hook=_unique, strict=False)
_SECOND_ARRAY = re.compile(r"\][^\S\n]*+\n\s*+\[")


def read_json(text: str, path: Path, columns: Columns) -> Iterator[Record]:
    """Yield a record for each object, or a document for each string of a list of strings."""
    layouts: dict[tuple[str, ...], dict[str, str]] = {}
    documents = None
    for place, row in _rows(text, path, columns):
        if documents is None:  # lines of ["question", "answer"] are not documents
            documents = type(row) is str and not _SECOND_ARRAY.search(text)
        if documents and type(row) is str:
            yield Record(place, {"text": row})
        elif not isinstance(row, dict):
            raise InputError(f'{place}: this is not a row. Write an object such as {{"question": …, "answer": …}}.')
        elif not all(map(is_blank, row.values())):
            names = tuple(row)
            if names not in layouts:
                roles = columns.find(names, place)
                if roles is None:
                    raise columns.missing(names, place)
                layouts[names] = {role: names[n] for role, n in roles.items()}
            yield Record(place, {role: row[name] for role, name in layouts[names].items()})


def parse_cell(value: object, what: str) -> Any:
    """Return a structure, which a table can hold only as JSON text."""
    if not isinstance(value, str):
        return value
    try:
        return _DECODER.decode(value)
    except (ValueError, RecursionError):
        raise RowError(f"{what} is text that is not valid JSON. Write it as JSON, with double quotes.") from None


def _rows(text: str, path: Path, columns: Columns) -> Iterator[tuple[str, Any]]:
    values = parse_values(text, path, _DECODER, items=True)
    first = list(islice(values, 2))
    if len(first) == 1 and isinstance(first[0][1], dict) and (inner := _inner_rows(first[0][1], path, columns)):
        yield from ((f"{path}, item {number}", row) for number, row in enumerate(inner, start=1))
        return
    previous = 0
    for number, (line, row) in enumerate(chain(first, values), start=1):
        # Where many rows share a line, the line alone would not find the row.
        yield f"{path}, line {line}" + (f", item {number}" if line == previous else ""), row
        previous = line


def _inner_rows(value: dict[str, Any], path: Path, columns: Columns) -> list[Any] | None:
    """The rows of a file that is one object, unless that object is itself a row."""
    parts = list(value.values())
    roles = columns.find(list(value), str(path))
    if roles is None:
        names, data = value.get("columns"), value.get("data")
        if isinstance(names, list) and isinstance(data, list) and all(isinstance(row, list) for row in data):
            if any(len(row) != len(names) for row in data):  # pandas' "split"
                raise InputError(f"{path}: a row of `data` has not one value for each of `columns`. Correct it.")
            return [dict(zip(map(str, names), row, strict=True)) for row in data]
        lists = [part for part in parts if isinstance(part, list) and part and isinstance(part[0], dict)]
        if len(lists) > 1:
            raise InputError(f"{path} holds {len(lists)} lists of rows. Save the one to read as a file of its own.")
        if lists:
            return lists[0]  # {"data": [...]}
        return parts if all(isinstance(part, dict) for part in parts) else None  # rows by their id
    if all(isinstance(part, dict) for part in parts):  # by column and then by index, as pandas writes
        indexes = dict.fromkeys(index for part in parts for index in part)
        return [{name: part.get(index) for name, part in value.items()} for index in indexes]
    main = parts[next(iter(roles.values()))]
    if all(isinstance(part, list) for part in parts) and main and not isinstance(main[0], dict):  # by column
        if len({len(part) for part in parts}) > 1:
            raise InputError(f"{path}: the lists differ in length. Give each column one value for each row.")
        return [dict(zip(value, row, strict=True)) for row in zip(*parts, strict=True)]
    return None
