"""Reads a web page as a browser shows it. Nothing that it links to is fetched."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bs4 import BeautifulSoup, NavigableString, Tag
from bs4.dammit import EncodingDetector

from ....errors import InputError
from ...text_files import to_text

_UNSEEN = ("head", "script", "style", "template")
_BLOCKS = re.compile(
    "address|article|aside|blockquote|details|div|dl|fieldset|figcaption|figure|footer|form|h[1-6]|header|hr|main|nav"
    "|ol|p|pre|section|summary|table|ul"
)
_LINES = ("li", "tr", "dt", "dd", "caption", "option")
_SPACE = re.compile(r"[ \t\n\f]+")
# Stand-ins for the gaps, among which the widest wins. `to_text` lets no text hold them.
_PARAGRAPH, _LINE, _CELL, _BREAK, _KEPT_SPACE = "\x01", "\x02", "\x03", "\x04", "\x05"
_GAPS = re.compile(f"[ {_PARAGRAPH}{_LINE}{_CELL}]+")


def read(data: bytes, path: Path, encoding: str | None) -> str:
    declared = EncodingDetector.find_declared_encoding(data, is_html=True)
    declared = "cp1252" if declared in ("iso-8859-1", "latin1", "us-ascii") else declared  # as browsers read them
    is_utf8 = data.decode(errors="ignore").encode() == data  # an editor saves a page so, and leaves its label
    return page_text(to_text(data, path, encoding or (None if is_utf8 else declared)), path)


def page_text(markup: str, path: Path) -> str:
    """The body, after the title unless the body repeats that."""
    page = BeautifulSoup(markup, "lxml")
    try:
        text = _GAPS.sub(_widest, "".join(_pieces(page, keeps_spaces=False)))
    except RecursionError:
        raise InputError(f"{path} is nested too deeply. Save it as text.") from None
    text = re.sub(f" ?{_BREAK} ?", "\n", text).replace(_KEPT_SPACE, " ").strip()
    title = " ".join(page.title.get_text().split()) if page.title else ""
    return text if title in text or not text else f"{title}\n\n{text}"


def _pieces(element: Any, keeps_spaces: bool) -> Iterator[str]:
    for child in element.children:
        if type(child) is NavigableString:  # and no comment or declaration
            yield child.replace(" ", _KEPT_SPACE) if keeps_spaces else _SPACE.sub(" ", child)
        elif isinstance(child, Tag) and child.name == "br":
            yield _BREAK
        elif isinstance(child, Tag) and child.name not in _UNSEEN:
            gap = _PARAGRAPH if _BLOCKS.fullmatch(child.name) else _LINE if child.name in _LINES else ""
            gap = _CELL if child.name in ("td", "th") else gap
            yield gap
            yield from _pieces(child, keeps_spaces or child.name == "pre")
            yield gap


def _widest(gaps: re.Match[str]) -> str:
    shown = ((_PARAGRAPH, "\n\n"), (_LINE, "\n"), (_CELL, "\t"), (" ", " "))
    return next(text for mark, text in shown if mark in gaps[0])
