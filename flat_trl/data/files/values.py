"""Turns a cell into text, or into a structure of plain values."""

import datetime
import json
import math
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from ..json_files import RepeatedKeyError
from .records import RowError

MAX_DEPTH = 32

_SURROGATE = re.compile(r"[\ud800-\udfff]")


@dataclass(frozen=True)
class Unreadable:
    """A cell whose text is not known. That matters only if its column is used."""

    problem: str


class Number(str):
    """A JSON number as it was typed: `1.10` is an answer, not 1.1."""


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(value := dict(pairs)) < len(pairs):
        raise RepeatedKeyError
    return value


DECODER = json.JSONDecoder(parse_float=Number, parse_int=Number, object_pairs_hook=_unique, strict=False)


def parse_cell(value: object, what: str) -> Any:
    """Return a structure, which a table can hold only as JSON text."""
    try:
        return DECODER.decode(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        raise RowError(f"{what} is text that is not valid JSON. Write it as JSON, with double quotes.") from None


def as_text(value: object, what: str) -> str:
    """The text of a cell, which is empty if there is none."""
    if isinstance(value, str):
        if not value.isascii() and _SURROGATE.search(value):
            raise RowError(rf"{what} holds half a character (an escape from \ud800 to \udfff). Remove it.")
        return str(value)
    if value is None or (isinstance(value, float) and math.isnan(value)):  # pandas marks a gap with NaN
        return ""
    if isinstance(value, Unreadable):
        raise RowError(f"{what} {value.problem}")
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, int | float | datetime.date | datetime.time):
        return str(value)
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            raise RowError(f"{what} is bytes that are not UTF-8. Store it as text.") from None
    raise RowError(
        f"{what} is a {type(value).__name__}, not text. Give one text, with a row for each if there are more."
    )


def as_structure(value: object, what: str, depth: int = 0) -> Any:
    """A structure as JSON would give it, with its numbers as numbers."""
    if depth > MAX_DEPTH:
        raise RowError(f"{what} is nested deeper than the limit of {MAX_DEPTH} levels. Flatten it.")
    if isinstance(value, dict):
        return {as_text(key, what): as_structure(item, what, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_structure(item, what, depth + 1) for item in value]
    if isinstance(value, Number):
        return json.loads(value) if len(value) < 19 else float(value)  # longer integers do not fit 64 bits
    return value if value is None or isinstance(value, int | float) else as_text(value, what)
