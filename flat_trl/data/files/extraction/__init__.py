"""Takes the text out of PDF, Word, HTML and e-mail files. Paragraphs are parted by an empty line in all of them."""

from importlib import import_module
from pathlib import Path

from ....errors import InputError, needing_extra
from ...text_files import unpacked
from ..suffixes import HTML, MAIL, PDF, WORD, suffix_of

_MODULES = {PDF: "pdf", WORD: "word", HTML: "html", MAIL: "mail"}


def extract(data: bytes, path: Path, encoding: str | None = None) -> str:
    """The text of the file at `path`, whose content is `data`. Its start outranks its name."""
    data = unpacked(data, path)
    suffix = ".pdf" if data.startswith(b"%PDF-") else suffix_of(path)
    name = next(module for suffixes, module in _MODULES.items() if suffix in suffixes)
    with needing_extra("documents", path):
        text = import_module(f".{name}", __name__).read(data, path, encoding)
    if not text.strip():
        raise InputError(f"{path} has no text. If it is a picture of one, run OCR on it; otherwise leave it out.")
    return text
