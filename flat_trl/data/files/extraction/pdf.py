"""Reads a PDF, and joins its lines into the paragraphs that were typed."""

import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from pdfminer.high_level import extract_pages
from pdfminer.layout import LAParams, LTContainer, LTImage, LTPage, LTTextBox, LTTextLine
from pdfminer.pdfdocument import PDFEncryptionError
from pdfminer.pdfpage import PDFPage
from pdfminer.pdftypes import dict_value, list_value

from ....errors import InputError
from ...words import plain, words_of
from ..records import tell

MAX_PAGES = 2000

_STAMP = 100  # characters that a scanner may print over a picture of a page
_LINE_MARGIN = 0.6  # of a line's height, up to which the next is in its paragraph
_SHORT_LINE = 0.6  # of the page's widest, below which a line was ended by hand
_PAGE_NUMBER = re.compile(r"\W*(page\W*)?\d{1,4}(\W*(of|/)\W*\d{1,4})?\W*", re.IGNORECASE)
_SENTENCE_END = re.compile(r"[.!?:\u3002\uff01\uff1f][\"'\u2019\u201d)\]]*$")
_LIGATURE = re.compile("[\ufb00-\ufb06]")
_UNKNOWN_GLYPH = re.compile(r"\(cid:\d+\)")


def read(data: bytes, path: Path, encoding: str | None) -> str:
    pages = [_paragraphs(page, f"{path}, page {number}") for number, page in enumerate(_pages(data, path), start=1)]
    tell([f"{path}, page {n}" for n, (_, pictures) in enumerate(pages, start=1) if pictures], "pictures are not read")
    paragraphs: list[list[str]] = []
    for own, _ in pages:
        for lines in own:
            # A paragraph goes on after the end of a page or a column, and with wide spacing after each line.
            if paragraphs and lines[0][0].islower() and not _SENTENCE_END.search(paragraphs[-1][-1].rstrip()):
                paragraphs[-1] = [*paragraphs[-1][:-1], paragraphs[-1][-1].rstrip(), *lines]
            else:
                paragraphs.append(lines)
    words = {word.text for lines in paragraphs for line in lines for word in words_of(line)}
    return "\n\n".join(_joined(lines, words) for lines in paragraphs)


def _pages(data: bytes, path: Path) -> Iterator[LTPage]:
    try:
        pages = list(islice(PDFPage.get_pages(io.BytesIO(data)), MAX_PAGES + 1))
        if len(pages) > MAX_PAGES:
            raise InputError(f"{path} has more than the limit of {MAX_PAGES:,} pages. Split it.")
        marked = [n for n, page in enumerate(pages, start=1) if any(map(_has_text, list_value(page.annots or [])))]
        tell([f"{path}, page {n}" for n in marked], "form fields and comments are not read. Print them to a new PDF")
        yield from extract_pages(io.BytesIO(data), laparams=LAParams(line_margin=_LINE_MARGIN, all_texts=True))
    except (InputError, Warning):
        raise
    except PDFEncryptionError:
        raise InputError(f"{path} has a password. Save a copy without one.") from None
    except Exception:  # the parser raises whatever it meets, and may quote the text
        raise InputError(f"{path} is not a whole PDF. Export or fetch it again.") from None


def _has_text(annotation: object) -> bool:
    return any(map(dict_value(annotation).get, ("Contents", "V", "Parent")))


def _paragraphs(page: LTPage, place: str) -> tuple[list[list[str]], bool]:
    """The lines of each block of text, and whether there are pictures. A line that was ended by hand keeps its end."""
    parts = list(_parts(page))
    boxes = [part for part in parts if isinstance(part, LTTextBox) and part.get_text().strip()]
    pictures = [part for part in parts if isinstance(part, LTImage)]
    text = "".join(box.get_text() for box in boxes)
    is_covered = sum(picture.width * picture.height for picture in pictures) > page.width * page.height / 2
    if (is_covered and len(text) < _STAMP) or (pictures and not text):
        raise InputError(f"{place} is a picture with no text, such as a scan. Run OCR on it, or take the page out.")
    if sum(map(len, _UNKNOWN_GLYPH.findall(text))) > len(text) / 4:
        raise InputError(f"{place} has a font whose characters cannot be told. Run OCR on it, or export its text.")
    if not boxes and any(not isinstance(part, LTTextBox | LTTextLine) for part in parts):
        tell([place], "not read, because it has drawings and no text")
    at_edge = (box for box in boxes if not 0.1 < box.y0 / (page.height or 1) < 0.9)
    numbers = [box for box in at_edge if _PAGE_NUMBER.fullmatch(box.get_text())]
    widest = max((box.width for box in boxes), default=0)
    blocks = (
        [_clean(line) + "\n" * (line.width < _SHORT_LINE * widest) for line in box if line.get_text().strip()]
        for box in boxes
        if box not in numbers
    )
    return list(blocks), bool(pictures)


def _parts(container: LTContainer[Any]) -> Iterator[Any]:
    for part in container:
        yield from _parts(part) if isinstance(part, LTContainer) and not isinstance(part, LTTextBox) else [part]


def _clean(line: LTTextLine) -> str:
    text = _UNKNOWN_GLYPH.sub("\ufffd", " ".join(line.get_text().split()))
    return _LIGATURE.sub(lambda found: unicodedata.normalize("NFKC", found[0]), text)


def _joined(lines: list[str], words: set[str]) -> str:
    """A hyphen at a line's end goes only if it is soft, or if its two sides make one of the document's `words`."""
    text = lines[0]
    for line in lines[1:]:
        broken = re.search(r"([^\W\d]+)[-\u00ad]$", text[-64:])
        rest = re.match(r"[^\W\d]+", line)
        if broken and rest and (text[-1] == "\u00ad" or plain(broken[1] + rest[0]) in words):
            text = text[:-1] + line
        else:
            scripts = {word.script for word in words_of(text[-1])}
            has_no_spaces = scripts - {"letters", "digits"} or text[-1] in "\u3001\u3002"
            text += line if broken or has_no_spaces or text[-1] == "\n" else f" {line}"
    return text.rstrip()
