"""Reads through `datasets`: from the Hub, or from a folder that it wrote. Nothing is copied to its cache."""

from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from datasets import DatasetDict, load_dataset_builder, load_from_disk
from huggingface_hub import HfFileSystem

from ...errors import InputError
from .. import text_files
from .arrow import BATCH, read_batches
from .columns import Columns
from .records import Record, tell
from .suffixes import DELIMITED, JSON, suffix_of


def read_hub(
    name: str,
    config_name: str | None,
    split: str | None,
    columns: Columns,
    read_bytes: Callable[[bytes, Path], Iterator[Record]],
) -> Iterator[Record]:
    """Stream a split. JSON and CSV files go to `read_bytes`, since `datasets` would make 7 of 007 and a gap of NA."""
    try:
        builder = load_dataset_builder(name, config_name)
    except Exception as error:  # the Hub client, its HTTP library and each builder have their own
        raise InputError(
            f"{name} is not a file, and could not be loaded as a Hub data set ({error}). Check the name, the "
            "configuration (`config_name`, --dataset_config) and the connection; for a private one, `hf auth login`."
        ) from None
    splits = {str(key): list(files) for key, files in (builder.config.data_files or {}).items()}
    if split is None and len(splits) > 1 and "train" in splits:
        tell([name], f"only the split 'train' is read, of {', '.join(splits)}. For another, give --dataset_split")
    split = _choose_split(name, splits, split)
    try:
        if splits[split] and all(suffix_of(Path(file)) in (*JSON, *DELIMITED) for file in splits[split]):
            for file in splits[split]:
                yield from read_bytes(*_fetch(name, file))
        else:
            batches = builder.as_streaming_dataset(split).with_format("arrow").iter(BATCH)
            yield from read_batches(batches, columns, f"{name}, split {split}")
    except (InputError, Warning):
        raise
    except Exception as error:  # its message may quote a row
        raise InputError(
            f"{name} could not be read to its end ({type(error).__name__}). Check the connection and your access, or "
            "download the file and give its path."
        ) from None


def read_saved(folder: Path, split: str | None, columns: Columns) -> Iterator[Record]:
    """Read a folder that `save_to_disk` wrote."""
    try:
        saved = load_from_disk(folder)
    except Exception as error:  # Arrow, JSON and the file system each have their own
        raise InputError(f"{folder} is a damaged data set ({type(error).__name__}). Save it again.") from None
    if isinstance(saved, DatasetDict):
        split = _choose_split(folder, saved, split)
        tell([folder / other for other in saved if other != split], f"not read, since the split is {split!r}")
        saved, folder = saved[split], folder / split
    return read_batches(saved.with_format("arrow").iter(BATCH), columns, folder)


def _choose_split(name: object, splits: Collection[str], split: str | None) -> str:
    """The `split` that was asked for; by default `train`, or the only one."""
    chosen = split or (next(iter(splits)) if len(splits) == 1 else "train")
    if chosen not in splits:
        raise InputError(
            f"{name} has no split {chosen!r}. Give `split` (--dataset_split) as one of: {', '.join(splits)}."
        )
    return chosen


def _fetch(name: str, file: str) -> tuple[bytes, Path]:
    if "://" not in file:
        return text_files.read_bytes(Path(file), text_files.MAX_BYTES), Path(file)
    path = Path(name, file.rpartition("/")[2])
    with HfFileSystem().open(file, "rb") as remote:
        if remote.size > text_files.MAX_BYTES:
            raise text_files.too_large(path, text_files.MAX_BYTES)
        return remote.read(), path
