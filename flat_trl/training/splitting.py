"""Splits a global batch over processes so that each row counts once.

All processes must run the same number of batches, so a short last one is filled with repeats. They get no weight.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from accelerate.data_loader import DataLoaderShard
from torch.utils.data import IterableDataset

from ..data.batches import COUNTED


@dataclass(frozen=True)
class Share:
    """One process's place: it takes `rows` consecutive rows from every `rows * processes`."""

    rows: int
    process: int
    processes: int

    @property
    def width(self) -> int:
        return self.rows * self.processes

    def first(self, batch_number: int) -> int:
        """The position, among all rows, of this process's first row of a batch."""
        return batch_number * self.width + self.process * self.rows

    def counted(self, present: int) -> int:
        """This process's rows that are no repeats, when only `present` rows are left for all."""
        return min(max(present - self.first(0), 0), self.rows)

    def batches(self, dataset: Any) -> Iterator[list[Any]]:
        """This process's part of each batch of `dataset`, in order. A repeat stands in for an empty part."""
        for start in range(self.first(0), len(dataset) + self.first(0), self.width):
            yield [dataset[n] for n in range(start, min(start + self.rows, len(dataset))) or [0]]


class _SharedStream(IterableDataset[Any]):
    def __init__(self, stream: Any, collate: Callable[[Any], Any], share: Share, drop_last: bool) -> None:
        self._stream, self._collate, self._share, self._drop_last = stream, collate, share, drop_last

    def set_epoch(self, epoch: int) -> None:
        self._stream.set_epoch(epoch)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        share, rows = self._share, iter(self._stream)
        while (present := list(islice(rows, share.width))) and not (self._drop_last and len(present) < share.width):
            own = present[share.first(0) :][: share.rows]
            yield {**self._collate(own or present[:1]), COUNTED: len(own)}


def stream_loader(stream: Any, collate: Callable[[Any], Any], share: Share, args: Any) -> Any:
    """A stream's batches for one of several processes. Accelerate's own loader does not say which rows it repeated."""
    batches = _SharedStream(stream, collate, share, args.dataloader_drop_last)
    return DataLoaderShard(batches, args.device, batch_size=None, num_workers=args.dataloader_num_workers)
