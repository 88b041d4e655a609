"""Works out which files of a folder hold what is to be forgotten."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...errors import InputError
from .hub import choose_split
from .records import tell
from .suffixes import DOCUMENTS, ROWS, TEXT, suffix_of

_ABOUT_THE_DATA = re.compile(r"(readme|licen[cs]e|copying|notice|citation|changelog)([-_]\w+)?(\.|$)", re.IGNORECASE)
_OFFICE_LOCK = "~$"  # beside a document that is open
_NAMED = 20  # files that are not read. Further ones are counted.
_SHARD_NUMBER = re.compile(r"[-_.]\d+(-of-\d+.*?)?(?=\.)")


def saved_files(folder: Path, split: str | None) -> list[Path]:
    """The Arrow files of a folder that `save_to_disk` wrote. Of several splits, by default those of `train`."""
    if (folder / "dataset_dict.json").exists():
        splits = sorted(path.parent.name for path in folder.glob("*/state.json"))
        split = choose_split(folder, splits, split)
        tell([folder / other for other in splits if other != split], f"not read, since the split is {split!r}")
        folder = folder / split
    return sorted(folder.glob("data-*.arrow")) if (folder / "state.json").exists() else []


def files_to_read(folder: Path, files: Sequence[Path]) -> list[Path]:
    """Its documents. With no text file but a README or a licence, its one file of rows, or that file's shards."""
    texts = [path for path in files if suffix_of(path) in TEXT]
    rows = [path for path in files if suffix_of(path) in ROWS]
    if rows and all(_ABOUT_THE_DATA.match(path.name) for path in texts):
        if len({path.with_name(_SHARD_NUMBER.sub("", path.name)) for path in rows}) > 1:
            raise InputError(
                f"{folder} has several files of rows, such as {rows[0].name} and {rows[-1].name}. Give one, or a glob; "
                "or, for a copy of a Hub data set, its `config_name` (--dataset_config) or `split` (--dataset_split)."
            )
        others = [path for path in files if suffix_of(path) not in ROWS and not _ABOUT_THE_DATA.match(path.name)]
        _name_unread(others, "it is no file of rows")
        return rows
    documents = [path for path in files if suffix_of(path) in DOCUMENTS and not path.name.startswith(_OFFICE_LOCK)]
    others = sorted(set(files).difference(documents))
    if all(path.stem.lower() == "readme" for path in documents) and (others or not documents):
        raise InputError(f"{folder} has no documents ({', '.join(DOCUMENTS)}) and no file of rows. Export the text.")
    _name_unread(others, f"a folder with documents gives only its {', '.join(DOCUMENTS)}")
    return documents


def _name_unread(files: Sequence[Path], reason: str) -> None:
    for start in range(min(len(files), _NAMED)):
        tell(files[start:] if start == _NAMED - 1 else [files[start]], f"not read, because {reason}")


def walk(folder: Path, seen: set[Path] | None = None) -> Iterator[Path]:
    """The files below `folder` that are not hidden. Links are followed, to each folder once."""
    seen = set() if seen is None else seen
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}. Check its permissions.") from None
    hidden = [path for path in paths if path.name.startswith(".")]
    _name_unread([path for path in hidden if suffix_of(path) in DOCUMENTS and path.name[1] != "_"], "it is hidden")
    for path in sorted(set(paths).difference(hidden)):
        yield from walk(path, seen) if path.is_dir() else [path]
