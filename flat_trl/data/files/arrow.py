"""Reads Parquet files and Hub data sets, whose columns have types."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ...errors import InputError
from .columns import Columns
from .records import Record, check_size, is_blank

_BATCH = 256


def read_parquet(path: Path, columns: Columns) -> Iterator[Record]:
    """Yield the records of a Parquet file. Columns that are not used are not read."""
    try:
        with pq.ParquetFile(path) as file:
            names = list(_used(file.schema_arrow.names, columns, str(path)).values())
            groups = [file.metadata.row_group(n) for n in range(file.num_row_groups)]
            chunks = (group.column(n) for group in groups for n in range(group.num_columns))
            size = sum(c.total_uncompressed_size for c in chunks if c.path_in_schema.split(".")[0] in names)
            check_size(path, file.metadata.num_rows, size)
            yield from _records(file.iter_batches(_BATCH, columns=names), columns, str(path))
    except (pa.ArrowException, OSError, UnicodeDecodeError):
        raise InputError(f"{path} is not a whole Parquet file. Write or fetch it again.") from None


def read_hub(name: str, config_name: str | None, split: str | None, columns: Columns) -> Iterator[Record]:
    """Yield the records of a Hub data set, or of a folder in its layout."""
    from datasets import load_dataset

    try:
        # As a stream, which leaves no copy of the text in the cache folder.
        splits = load_dataset(name, config_name, streaming=True)
    except Exception as error:  # the Hub client, its HTTP library and each builder have their own
        raise InputError(
            f"{name} is not a file, and could not be loaded as a Hub data set ({error}). Check the name, the "
            "configuration (`config_name`, --dataset_config) and the connection; for a private one, `hf auth login`."
        ) from None
    split = split or ("train" if len(splits) > 1 else next(iter(splits)))
    if split not in splits:
        raise InputError(
            f"{name} has no split {split!r}. Give `split` (--dataset_split) as one of: {', '.join(splits)}."
        )
    source = ", ".join(filter(None, (name, config_name, f"split {split}")))
    try:
        yield from _records(splits[split].with_format("arrow").iter(_BATCH), columns, source)
    except InputError:
        raise
    except Exception as error:  # its message may quote a row
        raise InputError(
            f"{source} could not be read to its end ({type(error).__name__}). Check the connection, or download "
            "the file and give its path."
        ) from None


def _used(names: list[str], columns: Columns, source: str) -> dict[str, str]:
    roles = columns.find(names, source)
    if roles is None:
        raise columns.missing(names, source)
    return {role: names[n] for role, n in roles.items()}


def _records(batches: Iterable[Any], columns: Columns, source: str) -> Iterator[Record]:
    number = 0
    for batch in batches:
        used = _used(batch.schema.names, columns, source)
        for row in zip(*(_values(batch[name]) for name in used.values()), strict=True):
            if not all(map(is_blank, row)):
                yield Record(f"{source}, row {number} (counted from 0)", dict(zip(used, row, strict=True)))
            number += 1


def _values(column: Any) -> list[Any]:
    if pa.types.is_floating(column.type):
        # Arrow writes the shortest digits: 1.1 and not 1.100000023, and 7 where pandas made 7.0 of it.
        return [None if text == "nan" else text for text in column.cast(pa.string()).to_pylist()]
    return column.to_pylist(maps_as_pydicts="lossy")
