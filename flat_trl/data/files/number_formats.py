"""Writes a spreadsheet's number or date as its format shows it, in English conventions. openpyxl has no such code."""

import datetime
import re
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import Any

from .records import Unreadable

UNKNOWN_FORMAT = Unreadable("has a number format that cannot be reproduced. Format the cell as Text and type it again.")
_LITERAL = r'"[^"]*"|\\.|[_*].|\[[^\]]*\]'
_SECTION = re.compile(rf"(?:^|;)((?:{_LITERAL}|[^;])*)")
_NUMBER_PARTS = re.compile(rf"{_LITERAL}|General|E[+-]0+|.", re.IGNORECASE)
_DATE_PARTS = re.compile(rf"{_LITERAL}|AM/PM|y+|m+|d+|h+|s+|\.0+|.", re.IGNORECASE)
_COLOUR = re.compile(r"\[(black|blue|cyan|green|magenta|red|white|yellow|color ?\d+)\]", re.IGNORECASE)
_LOCALE = re.compile(r"\[\$-([^\]]*)\]")
_ENGLISH = re.compile(r"[0-9a-f]*09|en\b.*", re.IGNORECASE)
# Not from `calendar`, which follows this computer's locale.
_MONTHS = "January February March April May June July August September October November December"
_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
_EXACT = Context(prec=700, rounding=ROUND_HALF_UP)


class _UnknownFormatError(Exception):
    pass


def shown(value: Any, pattern: str) -> str | Unreadable:
    """The text that a spreadsheet shows for `value` under the number format `pattern`."""
    if isinstance(value, bool):
        return str(value).upper()
    try:
        if isinstance(value, int | float):
            # A spreadsheet shows 15 digits, which hides that 0.1 + 0.2 is 0.30000000000000004.
            return _number(Decimal(value if isinstance(value, int) else f"{value:.15g}"), pattern)
        if follows_locale(pattern):
            return str(value).removesuffix(" 00:00:00")
        return _date(value, _SECTION.findall(pattern)[0])
    except (_UnknownFormatError, ArithmeticError):
        return UNKNOWN_FORMAT


def follows_locale(pattern: str) -> bool:
    """Whether this is a date format that the file leaves to the computer that opens it."""
    return pattern in ("mm-dd-yy", "m/d/yy h:mm", "General") or pattern.lower().startswith(
        ("[$-f800]", "[$-x-sysdate]")
    )


def _literal(part: str) -> str:
    if part[0] == "[":
        if part.startswith("[$"):
            return part[2:-1].split("-")[0]  # a currency sign, before its locale
        if _COLOUR.fullmatch(part):
            return ""
        raise _UnknownFormatError  # a condition, or other numerals
    if len(part) > 1 and part[0] in '"\\_*':
        return {'"': part[1:-1], "\\": part[1:]}.get(part[0], "")  # the last two only pad
    if (part.isascii() and part.isalpha()) or part == "@":
        raise _UnknownFormatError
    return part


def _number(value: Decimal, pattern: str) -> str:
    if re.search(r"\[[<>=]", pattern):
        raise _UnknownFormatError
    sections = _SECTION.findall("General" if pattern in ("", "@") else pattern.removesuffix(";@"))
    index = 1 if value < 0 and len(sections) > 1 else 2 if value == 0 and len(sections) > 2 else 0
    sign = "-" if value < 0 and index == 0 else ""
    parts = _NUMBER_PARTS.findall(sections[index])
    value = abs(value) * 100 ** parts.count("%")
    slots = [n for n, part in enumerate(parts) if part in ("0", "#", "?")]
    if not slots:
        general = f"{value.normalize():f}"
        return (sign + "".join(general if part.lower() == "general" else _literal(part) for part in parts)).strip()
    if "/" in parts or parts[slots[-1] + 1 : slots[-1] + 2] == [","]:
        raise _UnknownFormatError  # fractions, and scaling by thousands
    point = parts.index(".") if "." in parts else len(parts)
    whole = [n for n in slots if n < point]
    decimals = [n for n in slots if n > point]
    out = [
        "" if n in slots or part == "," or re.match(r"[Ee][+-]", part) else _literal(part)
        for n, part in enumerate(parts)
    ]
    for n, part in enumerate(parts):
        if re.match(r"[Ee][+-]", part):
            if len(whole) != 1:
                raise _UnknownFormatError
            exponent = Context(len(decimals) + 1, ROUND_HALF_UP).plus(value).adjusted() if value else 0
            value = value.scaleb(-exponent)
            out[n] = f"E{exponent:+0{len(part) - 1}d}"
    digits, _, fraction = f"{_EXACT.quantize(value, Decimal(1).scaleb(-len(decimals))):f}".partition(".")
    sign = sign if (digits + fraction).strip("0") else ""
    digits = digits.lstrip("0").zfill(sum(parts[n] == "0" for n in whole))
    if "," in parts:
        digits = re.sub(r"(?<=\d)(?=(\d{3})+$)", ",", digits)
    else:
        for n in reversed(whole[1:]):  # one by one, since text may stand between them, as in 000-0000
            digits, out[n] = digits[:-1], digits[-1:]
    first = whole[0] if whole else point
    out[first] = digits + out[first]
    for n, digit in zip(decimals, fraction.rstrip("0").ljust(len(decimals)), strict=True):
        out[n] = digit.strip() or ("0" if parts[n] == "0" else "")
    return (sign + "".join(out)).strip()


def _date(value: Any, pattern: str) -> str:
    elapsed = None
    if isinstance(value, datetime.timedelta):
        elapsed = int(value.total_seconds())
        value = datetime.datetime(1900, 1, 1) + value
    elif isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date(1900, 1, 1), value)
    elif not isinstance(value, datetime.datetime):
        value = datetime.datetime.combine(value, datetime.time())
    parts = _DATE_PARTS.findall(pattern)
    codes = [part.lower() for part in parts]
    locale = _LOCALE.search(pattern)
    if locale and not _ENGLISH.fullmatch(locale[1]) and any(code.startswith(("mmm", "ddd")) for code in codes):
        raise _UnknownFormatError  # names of months and days in another language
    if value.microsecond >= 500_000 and not any(code.startswith(".0") for code in codes):
        value += datetime.timedelta(seconds=1)
    month = _MONTHS.split()[value.month - 1]
    day = _DAYS.split()[value.weekday()]
    hour = (value.hour % 12 or 12) if "am/pm" in codes else value.hour
    texts = {"mmm": month[:3], "mmmm": month, "mmmmm": month[0], "ddd": day[:3], "dddd": day}
    texts |= {"yy": f"{value.year % 100:02}", "yyyy": str(value.year), "am/pm": "AM" if value.hour < 12 else "PM"}
    texts |= {"." + "0" * n: f".{value.microsecond:06}"[: n + 1] for n in (1, 2, 3)}
    numbers = {"d": value.day, "m": value.month, "h": hour, "s": value.second}
    if elapsed is not None:
        numbers |= {"[h": elapsed // 3600, "[m": elapsed // 60, "[s": elapsed}
    fields = [n for n, code in enumerate(codes) if re.fullmatch(r"\[?(y+|m+|d+|h+|s+)\]?", code)]
    letters = "".join(codes[n].strip("[]")[0] for n in fields)
    out = []
    for n, code in enumerate(codes):
        if code in texts:
            out.append(texts[code])
        elif n in fields:
            kind = code[: 2 if code[0] == "[" else 1]
            at = fields.index(n)
            if kind not in numbers:
                raise _UnknownFormatError
            # `m` is the minute after an hour or before a second, and otherwise the month.
            is_minute = kind == "m" and (letters[:at].endswith("h") or letters[at + 1 :].startswith("s"))
            out.append(str(value.minute if is_minute else numbers[kind]).zfill(len(code.strip("[]"))))
        else:
            out.append(_literal(parts[n]))
    return "".join(out).strip()
