"""Reads an e-mail or a mailbox: who wrote to whom, the body, and the attachments that are documents."""

import re
from collections.abc import Iterator
from email import message_from_bytes, policy
from email.message import EmailMessage
from pathlib import Path
from typing import cast

from ....errors import InputError
from ...text_files import to_text
from ..records import tell
from ..suffixes import EXTRACTED, suffix_of
from . import extract

_HEADERS = re.compile(r"(resent-|delivered-|reply-)?(from|sender|to|b?cc|date|subject)", re.IGNORECASE)
_NEXT_MESSAGE = re.compile(rb"(?:\A|\n\r?\n)From [^\n]*\n")
_QUOTED_FROM = re.compile(rb"^>(>*From )", re.MULTILINE)


def read(data: bytes, path: Path, encoding: str | None) -> str:
    data = data.removeprefix(b"\xef\xbb\xbf")
    is_mailbox = suffix_of(path) == ".mbox"
    sources = [_QUOTED_FROM.sub(rb"\1", one) for one in _NEXT_MESSAGE.split(data) if one] if is_mailbox else [data]
    messages = (message_from_bytes(source, policy=policy.default) for source in sources)
    try:
        return "\n\n".join(text.strip() for one in messages for text in _texts(one, path, encoding) if text.strip())
    except RecursionError:
        raise InputError(f"{path} is nested too deeply. Save it as text.") from None


def _texts(part: EmailMessage, path: Path, encoding: str | None) -> Iterator[str]:
    yield "\n".join(f"{name}: {value}" for name, value in part.items() if value and _HEADERS.fullmatch(name))
    if not part.is_multipart():
        yield _content(part, path, encoding)
        return
    seen: set[str] = set()
    for one in cast(list[EmailMessage], part.get_payload()):
        texts = list(_texts(one, path, encoding))
        words = set(re.findall(r"\w+", " ".join(texts)))
        # Alternatives should say the same, but the first is often a stub. One is left out only if it adds no word.
        if part.get_content_subtype() != "alternative" or not words <= seen:
            yield from texts
        seen |= words


def _content(part: EmailMessage, path: Path, encoding: str | None) -> str:
    data = cast(bytes, part.get_payload(decode=True) or b"")
    place = Path(f"{path}, attachment {name}") if (name := part.get_filename()) else path
    if name and (suffix_of(place) in EXTRACTED or data.startswith(b"%PDF-")):
        return extract(data, place, encoding)
    if part.get_content_maintype() != "text":
        tell([place], "not read, because it is no document" if name else "a part that is no text is not read")
        return ""
    charset = part.get_content_charset()
    text = to_text(data, place, encoding if charset in (None, "us-ascii") else charset)
    if part.get_content_subtype() == "html":
        from .html import page_text

        return page_text(text, place)
    if str(part.get_param("format")).lower() == "flowed":  # a line that ends in a space goes on (RFC 3676)
        return re.sub(r"(?<!\n--) \n", "" if str(part.get_param("delsp")).lower() == "yes" else " ", text)
    return text
