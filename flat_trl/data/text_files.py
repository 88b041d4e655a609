"""Reads text files: as UTF-8, or as a byte-order mark or the user says. No encoding is guessed."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path

from ..errors import InputError

MAX_BYTES = 2**30

_MARKS = {  # UTF-32's first mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_COMPRESSED: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_OTHER_FORMATS = {
    b"%PDF-": "a PDF. Export its text",
    b"\x28\xb5\x2f\xfd": "compressed. Unpack it",
    b"PK\x03\x04": "a zip archive or an office document. Unpack it, or export its text",
    b"\xd0\xcf\x11\xe0": "in an old Office format, or has a password. Save it as .docx, .xlsx or .txt, without one",
    b"{\\rtf": "rich text. Save it as plain text",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`",
}
_BINARY = re.compile(r"[\x00-\x06]")


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Return a file's text with `\\n` for line ends. A byte-order mark outranks `encoding`."""
    path = Path(path).expanduser()
    return to_text(read_bytes(path, MAX_BYTES), path, encoding)


def to_text(data: bytes, path: Path, encoding: str | None) -> str:
    """`read_text` for bytes that are already at hand. `path` is for messages."""
    data = unpacked(data, path)
    for start, problem in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"{path} is {problem}.")
    text = decode(data, path, encoding, "Save the file as UTF-8, or give its `encoding`, such as --encoding cp1252.")
    if found := _BINARY.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"{path}, line {line}: there are control characters that text does not have. Save the file as UTF-8 "
            "text, or give its `encoding`, such as --encoding utf-16-le."
        )
    # Joined files have a byte-order mark at each seam, and DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").replace("\n\ufeff", "\n").removesuffix("\x1a")


def unpacked(data: bytes, path: Path) -> bytes:
    """The content of a gzip, bzip2 or xz file, which is held to the size limit as it unpacks."""
    opener = next((own for start, own in _COMPRESSED.items() if re.match(start, data)), None)
    if opener is None:
        return data
    try:
        with opener(io.BytesIO(data)) as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error, lzma.LZMAError):
        raise InputError(f"{path} is compressed, and damaged or cut short. Fetch it again.") from None
    if len(content) > MAX_BYTES:
        raise too_large(path, MAX_BYTES)
    if content[257:262] == b"ustar":
        raise InputError(f"{path} is a tar archive. Unpack it, and give a file or a folder from it.")
    return content


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's bytes, unless there are more than `limit`."""
    try:
        if path.stat().st_size <= limit:
            with path.open("rb") as file:
                data = file.read() if path.is_file() else file.read(limit + 1)  # a pipe has no size
            if len(data) <= limit:
                return data
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    raise too_large(path, limit)


def too_large(path: Path, limit: int) -> InputError:
    return InputError(f"{path} is larger than the limit of {limit >> 20} MiB. Use fewer rows.")


def decode(data: bytes, path: Path, encoding: str | None = None, cure: str = "Save the file as UTF-8.") -> str:
    """Decode strictly, with `\\n` for line ends."""
    encoding = next((name for marks, name in _MARKS.items() if data.startswith(marks)), encoding or "utf-8")
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown `encoding` {encoding!r}. Give a name such as utf-8, cp1252 or shift_jis.") from None
    except UnicodeDecodeError as error:
        line = unix_lines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise InputError(f"{path}, line {line}: the text is not {encoding.upper()}. {cure}") from None
    # One `encoding` serves all files of a run, and most code pages decode UTF-8 without an error.
    if not (encoding.lower().startswith("utf") or data.isascii()) and data.decode(errors="ignore").encode() == data:
        warnings.warn(f"{path} is read as {encoding}, but is valid UTF-8. Check its accents.", stacklevel=2)
    return unix_lines(text)


def unix_lines(text: str) -> str:
    # Python's csv module on Windows is a common source of CR CR LF.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
