"""Works out which files of a folder or a glob are read, and names each of the others."""

import glob
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...errors import InputError
from .records import tell
from .suffixes import DOCUMENTS, ROWS, suffix_of

_ABOUT_THE_DATA = re.compile(r"(readme|licen[cs]e|copying|changelog)\.(txt|md|rst)", re.IGNORECASE)
_SHARD_NUMBER = re.compile(r"[-_.]\d+(-of-\d+.*?)?(?=\.)")


def files_to_read(folder: Path) -> list[Path]:
    """Its documents, and its one file of rows or that file's shards. Of several, some may be meant to be retained."""
    files = sorted(_walk(folder, set()))
    rows = [path for path in files if suffix_of(path) in ROWS]
    documents = [path for path in files if suffix_of(path) in DOCUMENTS]
    about = [path for path in documents if _ABOUT_THE_DATA.fullmatch(path.name)]
    if rows or (about == documents and files != documents):
        documents = [path for path in documents if path not in about]
        _skip(about, "describes a data set. To forget it too, rename it")
    _skip((path for path in files if suffix_of(path) not in (*ROWS, *DOCUMENTS)), "is in no known format")
    if len({path.with_name(_SHARD_NUMBER.sub("", path.name)) for path in rows}) > 1:
        if not documents:
            raise InputError(
                f"{folder} has several files of rows, such as {rows[0].name} and {rows[-1].name}. Give one, or a glob; "
                "or, for a copy of a Hub data set, its `config_name` (--dataset_config) or `split` (--dataset_split)."
            )
        _skip(rows, "is one of several files of rows. To read them all, give a glob")
        return documents
    if not (rows or documents):
        raise InputError(f"{folder} has no documents ({', '.join(DOCUMENTS)}) and no file of rows. Export the text.")
    return sorted([*documents, *rows])


def matching_files(pattern: str) -> list[Path]:
    shown, every = ({*map(Path, glob.glob(pattern, recursive=True, include_hidden=own))} for own in (False, True))
    files = sorted(path for path in shown if path.is_file())
    _skip(sorted(path for path in every - shown if path.parent not in every - shown), "is hidden")
    parents = {parent for path in files for parent in path.parents}
    _skip(sorted(shown.difference(files, parents)), "is no file. For the files in folders, end the glob with /**")
    return _without_locks(files)


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """The files below `folder` that are not hidden. Links are followed, to each folder once."""
    seen.add(folder.resolve())
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}. Check its permissions.") from None
    for path in _without_locks(paths):
        if path.name.startswith("."):
            _skip([path], "is hidden. To forget it too, rename it")
        elif not path.is_dir():
            yield path
        elif path.resolve() not in seen:
            yield from _walk(path, seen)


def _without_locks(paths: list[Path]) -> list[Path]:
    _skip((path for path in paths if path.name.startswith("~$")), "is the lock that Office keeps beside an open file")
    return [path for path in paths if not path.name.startswith("~$")]


def _skip(paths: Iterable[Path], reason: str) -> None:
    for path in paths:
        tell([path], f"not read, because it {reason}")
