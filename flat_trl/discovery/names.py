"""Reads the names to forget from flags and from files."""

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..data.files.columns import plain_name
from ..data.files.suffixes import DOCUMENTS, ROWS, suffix_of
from ..data.text_files import read_text
from ..data.words import words_of
from ..errors import InputError

MAX_NAMES, MAX_CHARACTERS = 1000, 100

_LISTS = (".txt", ".text", ".md", ".csv", ".tsv", "")
_HEADERS = ("name", "names", "full_name")
_MARK = re.compile(r"^([-*\u2022]|\d+[.)])\s+")
_INVISIBLE = re.compile(r"[\u200b\u2060\ufeff]")


class AddNames(argparse.Action):
    """Lets the flag be repeated, and refuses a name that lacks its quotes: it would stand for all its namesakes."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        if len(values) > 1 and any(len(value.split()) == 1 and not os.path.isfile(value) for value in values):
            parser.error(
                'put a name in quotes, as in --forget_name "Ann Roe", and repeat the flag for a name of one word'
            )
        earlier = getattr(namespace, self.dest)
        setattr(namespace, self.dest, [*([] if earlier is self.default else earlier), *values])


def read_names(given: Sequence[Any] | str | os.PathLike[str] | None, encoding: str | None = None) -> list[str]:
    """Each of the `given` is a name, or a text file with one on each line."""
    names = []
    for value in [given] if isinstance(given, str | os.PathLike | int) else given or ():
        if not isinstance(value, str | os.PathLike):
            raise InputError("--forget_name must be a name or a file. In a --config file, put it in quotes.")
        path = Path(os.path.expanduser(value))
        if os.path.isfile(path):
            names += _from_file(path, encoding)
        elif isinstance(value, os.PathLike) or suffix_of(path) in (*ROWS, *DOCUMENTS):
            raise InputError(f"{value} does not exist. Give a name, or a text file with one on each line.")
        else:
            names.append(_checked(value, "--forget_name"))
    unique = list({name.casefold(): name for name in reversed(names)}.values())
    if len(unique) > MAX_NAMES:
        raise InputError(f"There are more than the limit of {MAX_NAMES:,} names. Split them over several runs.")
    return sorted(unique, key=names.index)


def _from_file(path: Path, encoding: str | None) -> list[str]:
    if suffix_of(path) not in _LISTS:
        raise InputError(f"{path} is no list of names. Save it as text, with one on each line, or give it as --forget.")
    names: list[str] = []
    for number, line in enumerate(read_text(path, encoding).split("\n"), start=1):
        line = _MARK.sub("", line.strip().strip(",;").strip())
        if not line or (not names and plain_name(line) in _HEADERS):
            continue
        is_quoted = line[0] == line[-1] == '"' and line.count('"') == 2
        if not is_quoted and re.search(r"[\t;|]|,(?! ?(Jr|Sr|Inc|Ltd)\b)", line):
            raise InputError(
                f"{path}, line {number}: this may be several names or cells. Write one name on each line, first name "
                "first. Give a table of records as --forget, with --subject_column."
            )
        names.append(_checked(line.strip('"') if is_quoted else line, f"{path}, line {number}"))
    if not names:
        raise InputError(f"{path} has no names. Write one on each line.")
    return names


def _checked(text: str, place: str) -> str:
    name = " ".join(_INVISIBLE.sub("", text).split())
    if len(name) > MAX_CHARACTERS or not words_of(name):
        raise InputError(
            f"{place}: a name needs a letter, and at most {MAX_CHARACTERS} characters. Give a text as --forget."
        )
    return name
