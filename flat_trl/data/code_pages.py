"""Tells which Windows code page a file is in."""

import warnings

from ..errors import InputError


def detect_code_page(data: bytes, place: str) -> str:
    """Name the code page of `data`, which is not UTF-8 from `place` on."""
    from charset_normalizer import from_bytes

    if "cp1252" not in [name for match in from_bytes(data) for name in match.could_be_from_charset]:
        raise InputError(f"{place}: the text is not UTF-8. Save the file as UTF-8, or give its `encoding`.")
    warnings.warn(f"{place}: the text is not UTF-8, and was read as cp1252.", stacklevel=2)
    return "cp1252"
