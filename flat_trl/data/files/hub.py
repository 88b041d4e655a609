"""Finds the files of a Hub data set, or of a folder in its layout. Nothing is downloaded to the cache."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from datasets import load_dataset_builder
from huggingface_hub import HfFileSystem

from ...errors import InputError
from .. import text_files

if TYPE_CHECKING:
    from datasets import DatasetBuilder


class Split(NamedTuple):
    builder: "DatasetBuilder"
    name: str
    files: list[str]


def open_split(name: str, config_name: str | None, split: str | None) -> Split:
    """The split that was asked for; by default `train`, or the only one."""
    try:
        builder = load_dataset_builder(name, config_name)
    except Exception as error:  # the Hub client, its HTTP library and each builder have their own
        raise InputError(
            f"{name} is not a file, and could not be loaded as a Hub data set ({error}). Check the name, the "
            "configuration (`config_name`, --dataset_config) and the connection; for a private one, `hf auth login`."
        ) from None
    splits = {str(key): list(files) for key, files in (builder.config.data_files or {}).items()}
    split = choose_split(name, splits, split)
    return Split(builder, split, splits[split])


def choose_split(name: object, splits: Collection[str], split: str | None) -> str:
    """The `split` that was asked for; by default `train`, or the only one."""
    split = split or (next(iter(splits)) if len(splits) == 1 else "train")
    if split not in splits:
        raise InputError(
            f"{name} has no split {split!r}. Give `split` (--dataset_split) as one of: {', '.join(splits)}."
        )
    return split


def read_file(name: str, file: str) -> tuple[Path, bytes]:
    """Return a name for messages, and the bytes, of one of a split's files."""
    if "://" not in file:
        return Path(file), text_files.read_bytes(Path(file), text_files.MAX_BYTES)
    path = Path(name, file.rpartition("/")[2])
    try:
        with HfFileSystem().open(file, "rb") as remote:
            data = remote.read() if remote.size <= text_files.MAX_BYTES else None
    except Exception as error:  # as above
        raise InputError(f"{path} could not be fetched ({error}). Check the connection and your access.") from None
    if data is None:
        raise text_files.too_large(path, text_files.MAX_BYTES)
    return path, data
