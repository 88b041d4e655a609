"""Batches of a stream, for one of several processes."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import datasets
from accelerate.data_loader import DataLoaderShard
from torch.utils.data import IterableDataset
from transformers import TrainingArguments

from ..data.batches import COUNTED
from ..data.shards import Shard


class _SharedStream(IterableDataset[Any]):
    def __init__(
        self, stream: datasets.IterableDataset, collate: Callable[[Any], Any], shard: Shard, drop_last: bool
    ) -> None:
        self._stream = stream
        self._collate = collate
        self._shard = shard
        self._drop_last = drop_last

    def set_epoch(self, epoch: int) -> None:
        self._stream.set_epoch(epoch)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        shard = self._shard
        rows = iter(self._stream)
        while (present := list(islice(rows, shard.width))) and not (self._drop_last and len(present) < shard.width):
            own = present[shard.first(0) :][: shard.rows]
            yield {**self._collate(own or present[:1]), COUNTED: len(own)}


def stream_loader(
    stream: datasets.IterableDataset, collate: Callable[[Any], Any], shard: Shard, args: TrainingArguments
) -> DataLoaderShard:
    """A stream's batches for one of several processes. Accelerate's own loader does not say which rows it repeated."""
    batches = _SharedStream(stream, collate, shard, args.dataloader_drop_last)
    return DataLoaderShard(batches, args.device, batch_size=None, num_workers=args.dataloader_num_workers)
