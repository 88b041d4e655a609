"""Splits a global batch over processes so that each row counts once.

All processes must run the same number of batches, so a short last one is filled with repeats. They get no weight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Shard:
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

    def batches(self, dataset: Sequence[Any]) -> Iterator[list[Any]]:
        """This process's part of each batch of `dataset`, in order. A repeat stands in for an empty part."""
        for start in range(self.first(0), len(dataset) + self.first(0), self.width):
            yield [dataset[n] for n in range(start, min(start + self.rows, len(dataset))) or [0]]
