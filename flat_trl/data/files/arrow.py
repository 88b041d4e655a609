"""Reads Parquet files, Arrow files and streamed data sets, whose columns have types."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from ...errors import InputError
from .columns import Columns
from .records import MAX_CHARACTERS, Record, check_size, is_blank, tell

if TYPE_CHECKING:
    from datasets import Dataset, DatasetBuilder

_BATCH = 256
_ARROW_MARK = b"ARROW1"


def read_parquet(path: Path, columns: Columns) -> Iterator[Record]:
    """Yield the records of a Parquet file. Columns that are not used are not read."""
    try:
        with pq.ParquetFile(path) as file:
            names = list(_used(file.schema_arrow.names, columns, str(path)).values())
            groups = [file.metadata.row_group(n) for n in range(file.num_row_groups)]
            chunks = (group.column(n) for group in groups for n in range(group.num_columns))
            sizes = [c.total_uncompressed_size for c in chunks if c.path_in_schema.split(".")[0] in names]
            check_size(path, file.metadata.num_rows, sum(sizes))
            # One stored value may stand for every row of a batch.
            batch = min(_BATCH, MAX_CHARACTERS // max([1, *sizes]))
            yield from _records(file.iter_batches(batch, columns=names), columns, str(path))
    except (pa.ArrowException, OSError, UnicodeDecodeError):
        raise InputError(f"{path} is not a whole Parquet file. Write or fetch it again.") from None


def read_arrow(path: Path, columns: Columns) -> Iterator[Record]:
    """Yield the records of an Arrow file, as `Dataset.save_to_disk` writes them."""
    try:
        with pa.memory_map(str(path)) as file:
            check_size(path, 0, file.size())
            is_stream = file.read_at(len(_ARROW_MARK), 0) != _ARROW_MARK
            batches = pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file).read_all().to_batches()
            yield from _records(batches, columns, str(path))
    except (pa.ArrowException, OSError, UnicodeDecodeError):
        raise InputError(f"{path} is not a whole Arrow file. Write or fetch it again.") from None


def read_stream(builder: "DatasetBuilder", split: str, columns: Columns, source: str) -> Iterator[Record]:
    """Yield the records of a data set's split. As a stream, it leaves no copy of the text in the cache folder."""
    try:
        yield from _records(builder.as_streaming_dataset(split).with_format("arrow").iter(_BATCH), columns, source)
    except InputError:
        raise
    except Exception as error:  # its message may quote a row
        raise InputError(
            f"{source} could not be read to its end ({type(error).__name__}). Check the connection, or download "
            "the file and give its path."
        ) from None


def read_dataset(dataset: "Dataset", columns: Columns, source: str) -> Iterator[Record]:
    used = _used(dataset.column_names, columns, source)
    for number, row in enumerate(dataset):
        yield Record(f"{source}, row {number} (counted from 0)", {role: row[name] for role, name in used.items()})


def _used(names: list[str], columns: Columns, source: str) -> dict[str, str]:
    roles = columns.find(names, source)
    if roles is None:
        raise columns.missing(names, source)
    return {role: names[n] for role, n in roles.items()}


def _records(batches: Iterable[Any], columns: Columns, source: str) -> Iterator[Record]:
    number, blank = 0, []
    for batch in batches:
        used = _used(batch.schema.names, columns, source)
        for row in zip(*(_values(batch[name]) for name in used.values()), strict=True):
            place = f"{source}, row {number} (counted from 0)"
            if not all(map(is_blank, row)):
                yield Record(place, dict(zip(used, row, strict=True)))
            elif "text" not in used:  # corpora keep their blank lines as rows
                blank.append(place)
            number += 1
    tell(blank, "not read as a row, because it has neither a question nor an answer")


def _values(column: Any) -> list[Any]:
    if pa.types.is_floating(column.type):
        # Arrow writes the shortest digits: 1.1 and not 1.100000023, and 7 where pandas made 7.0 of it.
        return [None if text == "nan" else text for text in column.cast(pa.string()).to_pylist()]
    return column.to_pylist(maps_as_pydicts="lossy")
