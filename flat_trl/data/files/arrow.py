"""Reads Parquet files, Arrow files and the data sets of `datasets`, whose columns have types."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ...errors import InputError
from .columns import Columns, Header
from .records import MAX_CHARACTERS, Record, check_size, is_blank, tell

BATCH = 256


def read_file(path: Path, columns: Columns, is_parquet: bool) -> Iterator[Record]:
    try:
        with pa.memory_map(str(path)) as file:
            if is_parquet:
                yield from _read_parquet(pq.ParquetFile(file), path, columns)
            else:
                is_stream = file.read_at(6, 0) != b"ARROW1"
                batches = pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file).read_all().to_batches()
                yield from read_batches(batches, columns, path)
    except (pa.ArrowException, OSError, UnicodeDecodeError):
        kind = "Parquet" if is_parquet else "Arrow"
        raise InputError(f"{path} is not a whole {kind} file. Write or fetch it again.") from None


def read_batches(batches: Iterable[Any], columns: Columns, source: object) -> Iterator[Record]:
    header, number, blank = None, 0, []
    for batch in batches:
        header = header or header_of(batch.schema.names, columns, source)
        for row in zip(*(_values(batch[n], n in header.roles.values()) for n in range(batch.num_columns)), strict=True):
            place = f"{source}, row {number} (counted from 0)"
            if not all(map(is_blank, row)):
                yield header.record(place, row)
            elif "text" not in header.roles:  # corpora keep their blank lines as rows
                blank.append(place)
            number += 1
    tell(blank, "not read as a row, because it has neither a question nor an answer")


def header_of(names: list[str], columns: Columns, source: object) -> Header:
    if (header := columns.find(names, source, str(source))) is None:
        raise columns.missing(names, str(source))
    header.tell_unused()
    return header


def _read_parquet(file: pq.ParquetFile, path: Path, columns: Columns) -> Iterator[Record]:
    """Columns that are not used are not read, and the size of the others is checked first."""
    header = header_of(file.schema_arrow.names, columns, path)
    names = [header.names[n] for n in header.roles.values()]
    groups = [file.metadata.row_group(n) for n in range(file.num_row_groups)]
    chunks = (group.column(n) for group in groups for n in range(group.num_columns))
    sizes = [chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema.split(".")[0] in names]
    check_size(path, file.metadata.num_rows, sum(sizes))
    rows = min(BATCH, MAX_CHARACTERS // max([1, *sizes]))  # one stored value may stand for every row of a batch
    return read_batches(file.iter_batches(rows, columns=names), columns, path)


def _values(column: Any, is_used: bool) -> list[Any]:
    if not is_used:
        return [None] * len(column)
    if pa.types.is_floating(column.type):
        # Arrow writes the shortest digits: 1.1 and not 1.100000023, and 7 where pandas made 7.0 of it.
        return [None if text == "nan" else text for text in column.cast(pa.string()).to_pylist()]
    return column.to_pylist(maps_as_pydicts="lossy")
