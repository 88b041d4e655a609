"""Reads rows from JSON and JSON Lines, however they are grouped."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...errors import InputError
from ..json_files import parse_values
from .columns import Columns, Header
from .records import Record, is_blank, tell
from .values import DECODER, MAX_DEPTH

_SECOND_ARRAY = re.compile(r"\][^\S\n]*+\n\s*+\[")
_SPLIT = re.compile(r"(train|test|val|valid|validation|dev|eval|forget|retain|holdout)(ing)?([\W_\d].*)?")


def read_json(text: str, path: Path, columns: Columns, split: str | None) -> Iterator[Record]:
    """Yield a record for each object that has the columns, or a document for each string of a list of strings."""
    search, previous, documents = _Search(path, columns, split), 0, None
    for number, (line, value) in enumerate(parse_values(text, path, DECODER, items=True), start=1):
        # Where many rows share a line, the line alone would not find the row.
        place, previous = f"{path}, line {line}" + (f", item {number}" if line == previous else ""), line
        if documents is None:  # lines of ["question", "answer"] are not documents
            documents = type(value) is str and not _SECOND_ARRAY.search(text)
        if documents and type(value) is str:
            yield Record(place, {"text": value}, str(path))
        else:
            yield from search.records(value, place)
    if search.passed_over:
        tell([path], f"beside the rows, these columns are not read: {', '.join(search.passed_over)}")


class _Search:
    """Goes down through objects and lists until it meets rows. Groups go by number, since a key may be a name."""

    def __init__(self, path: Path, columns: Columns, split: str | None) -> None:
        self._path, self._columns, self._split = path, columns, split
        self._headers: dict[tuple[str, ...], Header | None] = {}
        self.passed_over: dict[str, None] = {}

    def records(self, value: Any, place: str, depth: int = 0) -> Iterator[Record]:
        if not isinstance(value, dict) or depth > MAX_DEPTH:
            raise InputError(f'{place}: this is not a row. Write an object such as {{"question": …, "answer": …}}.')
        names = tuple(value)
        if names not in self._headers:
            self._headers[names] = header = self._columns.find(names, self._path, place)
            if header:
                header.tell_unused()
        if all(map(is_blank, value.values())):
            return
        if header := self._headers[names]:
            yield from _rows(header, list(value.values()), place)
            return
        groups = self._groups(value, place)
        for number, group in enumerate(groups, start=1):
            own = f"{place}, group {number}" if len(groups) > 1 else place
            items = [(own, group)] if isinstance(group, dict) else _numbered(group, own)
            for item_place, item in items:
                yield from self.records(item, item_place, depth + 1)

    def _groups(self, value: dict[str, Any], place: str) -> list[Any]:
        """The objects and the lists of objects in an object that is no row."""
        names, data = value.get("columns"), value.get("data")
        if isinstance(names, list) and isinstance(data, list) and all(isinstance(row, list) for row in data):
            if any(len(row) != len(names) for row in data):  # pandas' orient="split"
                raise InputError(f"{place}: a row of `data` has not one value for each of `columns`. Correct it.")
            return [[dict(zip(map(str, names), row, strict=True)) for row in data]]
        groups = {key: part for key, part in value.items() if self._holds_rows(part, place)}
        if not groups:
            raise self._columns.missing(list(value), place)
        if len(groups) > 1 and (splits := [key for key in groups if _SPLIT.fullmatch(key.lower())]):
            if self._split not in groups:
                raise InputError(
                    f"{place}: this holds {len(groups)} lists of rows, with splits such as {', '.join(splits)}. Give "
                    "the one to read as `split` (--dataset_split)."
                )
            groups = {self._split: groups[self._split]}
        for number, (key, part) in enumerate(value.items(), start=1):
            if part and key not in groups:
                self.passed_over[f"key number {number}" if isinstance(part, dict | list) else f"`{key}`"] = None
        return list(groups.values())

    def _holds_rows(self, value: Any, place: str, depth: int = 0) -> bool:
        if not isinstance(value, dict | list) or depth > MAX_DEPTH:
            return False
        if isinstance(value, dict) and self._columns.find(list(value), self._path, place):
            return True
        return any(self._holds_rows(own, place, depth + 1) for own in _by_key(value).values())


def _rows(header: Header, parts: list[Any], place: str) -> Iterator[Record]:
    """One row, or several if the object has a list or an index for each column, as pandas and `datasets` write it."""
    used = [parts[n] for n in header.roles.values()]
    is_chat = isinstance(used[0], list) and any(isinstance(item, dict) for item in used[0])
    if is_chat or not used[0] or not all(isinstance(part, dict | list) for part in used):
        yield header.record(place, parts)
        return
    if len({len(part) for part in used if isinstance(part, list)}) > 1:
        raise InputError(f"{place}: the lists differ in length. Give each column one value for each row.")
    columns = list(map(_by_key, parts))
    keys = dict.fromkeys(key for n in header.roles.values() for key in columns[n])
    for own, key in _numbered(list(keys), place):
        yield header.record(own, [column.get(key) for column in columns])


def _by_key(value: Any) -> dict[Any, Any]:
    return value if isinstance(value, dict) else dict(enumerate(value)) if isinstance(value, list) else {}


def _numbered(items: list[Any], place: str) -> list[tuple[str, Any]]:
    return [(f"{place}, item {number}", item) for number, item in enumerate(items, start=1)]
