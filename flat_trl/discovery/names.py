"""Reads the names to forget from flags and from files."""

import argparse
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..data.files.columns import Columns, Layout
from ..data.files.delimited import DELIMITERS, find_table, read_delimited, split_lines
from ..data.files.records import NoColumnsError, RowError, tell
from ..data.files.suffixes import DELIMITED, DOCUMENTS, ROWS, TEXT, suffix_of
from ..data.files.tables import TOTAL
from ..data.files.values import as_text
from ..data.text_files import read_text
from ..data.words import GENERIC_WORDS, words_of
from ..errors import InputError

MAX_NAMES, MAX_CHARACTERS = 1000, 100

_PEOPLE = "(customer|client|employee|staff|patient|member|student|user|contact|author|person|people|(data_?)?subject)s?"
_COLUMNS = Columns(
    [
        Layout({"name": "full_?names?"}),
        Layout({"name": "(first|given|fore)_?name name", "surname": "(last|family|sur)_?name"}, ("middle_name",)),
        Layout({"name": rf"names? {_PEOPLE}_?(full_?)?names?|name_of_\w+ ({_PEOPLE}|names)(_to_\w+)? \w+_names?"}),
    ]
)
_BULLET = re.compile(r"^[^\S\n]*([-*\u2022]|\d+[.)])[^\S\n]+", re.MULTILINE)
# A comment, a heading, a ruled line, or a count such as "(2 rows)" or "Total: 2 people".
_NO_NAME = re.compile(r"#.*|.*:|[\W\d_]*|\W*(total\W+)?\d+ (\w+s|people)\W*", re.IGNORECASE)
_FULL_NAME = re.compile(r"[^\d@]+\s[^\d@]+")
_SUFFIX_COMMA = re.compile(r",(?= ?(Jr|Sr|I{2,3}|PhD|MD|Inc|Ltd|LLC)\b)")
_SEPARATOR = re.compile(r"[,;|/\t\n\u3001\uff0c]")
_ADD_HEADER = "Write one name on each line, first name first, below a first line that says `name`"


class Names(list[str]):
    """Names to forget. `origins` has the files and columns that they came from."""

    origins: Sequence[str] = ()


class AddNames(argparse.Action):
    """Lets the flag be repeated, and refuses a name that lacks its quotes: it would stand for all its namesakes."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        if len(values) > 1 and any(len(value.split()) == 1 and not os.path.isfile(value) for value in values):
            parser.error(
                'put a name in quotes, as in --forget_name "Ann Roe", and repeat the flag for a name of one word'
            )
        earlier = getattr(namespace, self.dest)
        setattr(namespace, self.dest, [*([] if earlier is self.default else earlier), *values])


def read_names(given: Sequence[Any] | str | os.PathLike[str] | None, encoding: str | None = None) -> Names:
    """Each of the `given` is a name, a list of names in a file, or a table with a column of names."""
    names, origins = [], []
    for value in [given] if isinstance(given, str | os.PathLike | int) else given or ():
        if not isinstance(value, str | os.PathLike):
            raise InputError("--forget_name must be a name or a file. In a --config file, put it in quotes.")
        path = Path(os.path.expanduser(value))
        if os.path.isfile(path):
            found, origin = _from_file(path, encoding)
            names += found
            origins.append(origin)
        elif isinstance(value, os.PathLike) or suffix_of(path) in (*ROWS, *DOCUMENTS):
            raise InputError(f"{value} does not exist. Give a name, or a text file with one on each line.")
        else:
            names.append(_checked(value, "--forget_name"))
            origins.append("--forget_name")
    unique = Names({name.casefold(): name for name in reversed(names)}.values())
    if len(unique) > MAX_NAMES:
        raise InputError(f"There are more than the limit of {MAX_NAMES:,} names. Split them over several runs.")
    unique.sort(key=names.index)
    unique.origins = list(dict.fromkeys(origins))
    return unique


def _from_file(path: Path, encoding: str | None) -> tuple[list[str], str]:
    """The names, and their origin."""
    if suffix_of(path) in (*TEXT, *DELIMITED, ""):
        text = _BULLET.sub("", read_text(path, encoding))
        if not find_table(text, path, _COLUMNS, None):
            return _names_among(list(_without_header(text, path)), path), str(path)
        records = read_delimited(text, path, _COLUMNS, None)
    elif suffix_of(path) in ROWS:
        from ..data.files.sources import Reader  # which imports `datasets`

        records = Reader(_COLUMNS, encoding=encoding)(str(path))
    else:
        raise InputError(f"{path} is no list of names. Save it as text, with one on each line, or give it as --forget.")
    cells = []
    try:
        for record in records:
            parts = (record.cells.get(role) for role in ("text", "name", "middle_name", "surname"))
            cells.append((record.place, " ".join(as_text(part, "the name") for part in parts).strip(" ,;")))
    except NoColumnsError:
        raise InputError(f"{path} has no column of names. Write `name` above it.") from None
    except RowError as error:
        raise InputError(f"{record.place}: {error}") from None
    return _names_among(cells, path), record.origin


def _without_header(text: str, path: Path) -> Iterator[tuple[str, str]]:
    """The cells of the only column, or of the only one with full names, each with its place."""
    delimiter = max(DELIMITERS, key=_SUFFIX_COMMA.sub("", text).count)
    lines = split_lines(_SUFFIX_COMMA.sub("\x01", text), path, {"delimiter": delimiter}, strict_after=len(text))
    rows, numbers = dict[str, dict[int, str]](), 0
    for place, cells in lines:
        filled = {n: cell.replace("\x01", ",").strip(" \t,;") for n, cell in enumerate(cells) if cell.strip()}
        if _is_no_name(delimiter.join(filled.values())):
            numbers += bool(rows) and "".join(filled.values()).isdecimal()
            yield place, ""
        else:
            rows[place] = filled
    columns = sorted({n for row in rows.values() for n in row})
    if len(columns) > 1:
        full = [n for n in columns if any(_FULL_NAME.fullmatch(row.get(n, "")) for row in rows.values())]
        if len(full) != 1:
            place = max(rows, key=lambda place: len(rows[place]))
            raise InputError(f"{place}: this may be several names or cells. {_ADD_HEADER}.")
        tell([path], f"only column {full[0] + 1} of {columns[-1] + 1} is read, because it has the names")
        columns = full
    names = [(place, row.get(columns[0], "")) for place, row in rows.items()]
    # A first line that is no full name, and unlike most lines below it, may be a header in words that are not known.
    kinds = [(_is_full_name(name), name.isalpha()) for _, name in names]
    if kinds and not kinds[0][0] and 2 * kinds.count(kinds[0]) <= len(kinds) + numbers:
        raise InputError(f"{names[0][0]}: this may be a header or a name. {_ADD_HEADER}.")
    yield from names


def _names_among(cells: list[tuple[str, str]], path: Path) -> list[str]:
    tell([place for place, text in cells if _is_no_name(text)], "not read, because it holds no name")
    if not (names := [_checked(text, place) for place, text in cells if not _is_no_name(text)]):
        raise InputError(f"{path} has no names. Write one on each line.")
    return names


def _is_full_name(text: str) -> bool:
    """A header such as "Account Holder" has the shape of one, but everyday words."""
    everyday = [word.text in GENERIC_WORDS for word in words_of(text)]
    return bool(_FULL_NAME.fullmatch(text)) and 2 * sum(everyday) < len(everyday)


def _is_no_name(text: str) -> bool:
    return bool(_NO_NAME.fullmatch(text) or TOTAL.fullmatch(text))


def _checked(text: str, place: str) -> str:
    parts = _SEPARATOR.split(_SUFFIX_COMMA.sub("", text.strip()))
    if sum(len(part.split()) > 1 for part in parts) > 1 or len(parts) > 2:
        raise InputError(
            f"{place}: this may be several names. Repeat --forget_name for each, or write one on each line of a file. "
            "If it is one name, leave out its commas."
        )
    name = " ".join(re.sub(r"[\u200b\u2060\ufeff]", "", text).split())
    if len(name) > MAX_CHARACTERS or not words_of(name):
        raise InputError(
            f"{place}: a name needs a letter, and at most {MAX_CHARACTERS} characters. Give a text as --forget."
        )
    if len(parts) > 1 or re.search(r" (and|&) |[\d:<]", name):
        tell([place], "this is read as one name. If it is none, remove it; if it is two, give each on its own")
    return name
