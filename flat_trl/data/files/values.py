"""Turns a cell into text, or into a structure of plain values."""

import datetime
import json
import math
import re
from decimal import Decimal
from typing import Any

from .json_rows import Number
from .records import MAX_DEPTH, RowError, Unreadable

_SURROGATE = re.compile(r"[\ud800-\udfff]")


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
