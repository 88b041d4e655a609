"""Writes a spreadsheet's number or date as its format shows it, in English conventions. openpyxl has no such code."""

import datetime
import re
from decimal import ROUND_HALF_UP, Decimal, localcontext
from typing import Any

from .values import Unreadable

UNKNOWN_FORMAT = Unreadable("has a number format that cannot be reproduced. Format the cell as Text and type it again.")
_LITERAL = r'"[^"]*"|\\.|[_*].|\[[^\]]*\]'
_SECTION = re.compile(rf"(?:^|;)((?:{_LITERAL}|[^;])*)")
_NUMBER_PARTS = re.compile(rf"{_LITERAL}|General|\.?[0#?][0#?,.]*(?:E\+0+)?|.", re.IGNORECASE)
_DATE_PARTS = re.compile(rf"{_LITERAL}|AM/PM|y+|m+|d+|h+|s+|\.0+|.", re.IGNORECASE)
_DIGITS = re.compile(r"((?:[0#?,]*[0#?])?)(\.([0#?]*))?(?:E\+(0+))?", re.IGNORECASE)
_COLOUR = re.compile(r"\[(black|blue|cyan|green|magenta|red|white|yellow|color ?\d+)\]", re.IGNORECASE)
_NOT_ENGLISH = re.compile(r"\[\$-(?![0-9a-f]*09\]|en\b).*(mmm|ddd)", re.IGNORECASE)  # names of months and days
_STRFTIME = {"yy": "%y", "yyyy": "%Y", "mmm": "%b", "mmmm": "%B", "ddd": "%a", "dddd": "%A", "am/pm": "%p"}


def shown(value: Any, pattern: str) -> str | Unreadable:
    """The text that a spreadsheet shows for `value` under the number format `pattern`."""
    if isinstance(value, bool):
        return str(value).upper()
    try:
        if isinstance(value, int | float):
            with localcontext(rounding=ROUND_HALF_UP):  # a spreadsheet shows 15 digits, so 0.1 + 0.2 is 0.3
                return _number(Decimal(value if isinstance(value, int) else f"{value:.15g}"), pattern).strip()
        if follows_locale(pattern):
            return str(value).removesuffix(" 00:00:00")
        return _date(value, _SECTION.findall(pattern)[0]).strip()
    except (ValueError, ArithmeticError):
        return UNKNOWN_FORMAT


def follows_locale(pattern: str) -> bool:
    """Whether this is a date format that the file leaves to the computer that opens it."""
    return bool(re.fullmatch(r"mm-dd-yy|m/d/yy h:mm|general|\[\$-(f800|x-sysdate)\].*", pattern.lower()))


def _literal(part: str) -> str:
    if part.startswith("[$"):
        return part[2:-1].split("-")[0]  # a currency sign, before its locale
    if _COLOUR.fullmatch(part) or (len(part) > 1 and part[0] in '"\\_*'):
        return {'"': part[1:-1], "\\": part[1:]}.get(part[0], "")  # the others only colour or pad
    if re.match(r"[A-Za-z@[]", part):
        raise ValueError("a condition, other numerals or another calendar")
    return part


def _number(value: Decimal, pattern: str) -> str:
    sections = _SECTION.findall("General" if pattern in ("", "@") else pattern.removesuffix(";@"))
    index = 1 if value < 0 and len(sections) > 1 else 2 if value == 0 and len(sections) > 2 else 0
    parts = _NUMBER_PARTS.findall(sections[index])
    slots = [n for n, part in enumerate(parts) if re.match(r"\.?[0#?]|general", part.lower())]
    if (
        "/" in parts
        or re.search(r"\[[<>=]", pattern)
        or (len(slots) > 1 and "".join(parts[n] for n in slots).strip("0#"))
    ):
        raise ValueError("a fraction, a condition, or decimals among text")
    out = ["" if n in slots else _literal(part) for n, part in enumerate(parts)]
    digits = _digits(abs(value) * 100 ** parts.count("%"), "".join(parts[n] for n in slots)) if slots else ""
    sign = "-" if value < 0 and index == 0 and digits.strip("0.") else ""
    for n in reversed(slots):  # text may stand between digits, as in 000-0000
        cut = 0 if n == slots[0] else -len(parts[n])
        digits, out[n] = digits[:cut], digits[cut:]
    return sign + "".join(out)


def _digits(value: Decimal, pattern: str) -> str:
    if pattern.lower() == "general":
        return f"{value.normalize():f}"
    if not (found := _DIGITS.fullmatch(pattern)) or (found[4] and len(found[1]) != 1):
        raise ValueError("scaling by thousands, or engineering notation")
    whole, point, decimals, exponent = found.groups("")
    text, _, power = format(value, f".{len(decimals)}{'E' if exponent and value else 'f'}").partition("E")
    left, _, right = text.partition(".")
    left = left.lstrip("0").zfill(whole.count("0"))
    left = re.sub(r"(?<=\d)(?=(\d{3})+$)", ",", left) if "," in whole else left
    right = right.rstrip("0").ljust(decimals.count("0"), "0")
    return left + point[:1] + right + (f"E{int(power or 0):+0{len(exponent) + 1}d}" if exponent else "")


def _date(value: Any, pattern: str) -> str:
    if _NOT_ENGLISH.search(pattern):
        raise ValueError("another language")
    start = datetime.datetime(1900, 1, 1)
    if isinstance(value, datetime.timedelta):
        value = start + value
    elif not isinstance(value, datetime.datetime):
        value = datetime.datetime.combine(
            *(start, value) if isinstance(value, datetime.time) else (value, start.time())
        )
    parts = _DATE_PARTS.findall(pattern)
    codes = [part.lower() for part in parts]
    if not any(code.startswith(".0") for code in codes):
        value += datetime.timedelta(milliseconds=500)  # rounds to seconds
    elapsed, hour = int((value - start).total_seconds()), (value.hour % 12 or 12) if "am/pm" in codes else value.hour
    numbers = {"d": value.day, "m": value.month, "h": hour, "s": value.second}
    numbers |= {"[h": elapsed // 3600, "[m": elapsed // 60, "[s": elapsed}
    fields = {
        n: found[1] for n, code in enumerate(codes) if (found := re.fullmatch(r"(\[[hms]|[dmhs])[dmhs]?\]?", code))
    }
    out, kinds = [], list(fields.values())
    for n, code in enumerate(codes):
        if n in fields:
            at = list(fields).index(n)  # `m` is the minute after an hour or before a second, and otherwise the month
            is_minute = fields[n] == "m" and (kinds[at - 1 : at] in (["h"], ["[h"]) or kinds[at + 1 : at + 2] == ["s"])
            out.append(str(value.minute if is_minute else numbers[fields[n]]).zfill(len(code.strip("[]"))))
        elif code.startswith(".0"):
            out.append(f"{value:.%f}"[: len(code)])
        else:
            out.append(value.strftime(_STRFTIME[code]) if code in _STRFTIME else _literal(parts[n]))
    return "".join(out)
