"""Keeps a saved model's card and record up to date, and leaves the user's own files alone."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from .card import build_card
from .record import Record

README = "README.md"


def has_own_readme(folder: Path) -> bool:
    """Whether the folder has a README that the user wrote or edited."""
    readme = folder / README
    record = Record.find(folder)
    return readme.exists() and (record is None or record.readme_sha256 != _digest(readme.read_bytes()))


def write_card(folder: Path, record: Record, overwrite: bool = False) -> None:
    """Save `record`, and its card unless that would replace the user's README."""
    if overwrite or not has_own_readme(folder):
        card = build_card(record).encode()
        folder.mkdir(parents=True, exist_ok=True)
        (folder / README).write_bytes(card)
        record = replace(record, readme_sha256=_digest(card))
    record.save(folder)


def record_verdict(folder: Path, verdict: str) -> None:
    """Put an audit's verdict on the card, if flat-trl saved the model. Weights that failed once stay failed."""
    if (record := Record.find(folder)) and record.verdict != "fail" and os.access(folder, os.W_OK):
        write_card(folder, replace(record, verdict=verdict))


@contextmanager
def readme_untouched(folder: Path) -> Iterator[None]:
    """Undo what PEFT does to the README as it saves: it rewrites any that it finds, and adds a local path."""
    readme = folder / README
    aside = folder / f".{README}.{os.getpid()}"
    if readme.exists():
        readme.rename(aside)
    try:
        yield
    finally:
        readme.unlink(missing_ok=True)
        if aside.exists():
            aside.rename(readme)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
