"""Lists of templates, which need no language model: the built-in bank (model-written), and the user's own."""

import os
import random
import re
from collections.abc import Callable, Sequence
from importlib.resources import files

from ..data.text_files import read_text
from ..errors import InputError

STYLES = ("idk", "irrelevant")

_JSON = re.compile(r'\s*[\[{][\s{]*"')
_CELL = re.compile(r'"((?:[^"]|"")*)"')


def load_bank(style: str) -> list[str]:
    """Return the built-in templates of a style."""
    if style not in STYLES:
        raise InputError(f"Unknown template style {style!r}. Use one of: {', '.join(STYLES)}.")
    return files(__package__).joinpath(f"{style}.txt").read_text(encoding="utf-8").splitlines()


def shared_template(style: str) -> list[str]:
    """A list of one, for a loss that teaches templates word for word: a model learns one far sooner than sixty.

    It does not open with "I", which is a close second in many of a chat model's replies. To teach it would tip those.
    """
    return [line for line in load_bank(style) if not re.match(r"I\b", line)][:1]


def read_list(templates: Sequence[str] | str | os.PathLike[str]) -> list[str]:
    """Return the user's templates, from a list or from a text file with one on each line."""
    if isinstance(templates, str | os.PathLike):
        source = os.fspath(templates)
        text = read_text(source)
        if _JSON.match(text):
            raise InputError(f"{source} looks like JSON. Give plain text, with one template on each line.")
        lines = [_unquoted(line.strip()) for line in text.split("\n")]
    else:
        source = "`templates`"
        lines = list(templates)
        if not all(isinstance(line, str) for line in lines):
            raise InputError("`templates` holds something that is not text. Give a list of strings, or a file's name.")
    if not (found := [line.strip() for line in lines if line.strip()]):
        raise InputError(f"{source} holds no template. Give one at least, or leave it out to use the built-in bank.")
    return found


def _unquoted(line: str) -> str:
    """A spreadsheet saves a cell that has a comma in quotes."""
    cell = _CELL.fullmatch(line)
    return cell[1].replace('""', '"') if cell else line


def shuffled(lines: list[str], seed: int) -> list[str]:
    lines = list(lines)
    random.Random(seed).shuffle(lines)
    return lines


def deal(lines: list[str], row: int, leaks: Callable[[str], bool]) -> str | None:
    """The line whose turn it is at `row`, or the next that does not leak."""
    in_turn = (lines[(row + step) % len(lines)] for step in range(len(lines)))
    return next((line for line in in_turn if not leaks(line)), None)
