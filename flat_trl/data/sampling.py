"""Chooses among rows in ways that are the same in every process, and after a resume."""

import random
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeVar

Item = TypeVar("Item")


def evenly_spaced(size: int, count: int) -> list[int]:
    """The indices of at most `count` of `size` items, from the first on."""
    count = min(count, size)
    return [n * size // count for n in range(count)]


def shuffled_position(seed: str, size: int, position: int) -> int:
    """Which of `size` items stands at `position`, in a sequence that goes through all of them in ever new orders."""
    return _order(f"{seed} {position // size}", size)[position % size]


@lru_cache(maxsize=8)
def _order(seed: str, size: int) -> list[int]:
    return random.Random(seed).sample(range(size), size)


def spread(items: Sequence[Item], count: int, most_each: int = 16) -> list[Item]:
    """`count` of the `items`, evenly spaced or repeated."""
    count = min(count, most_each * len(items))
    return [items[n * len(items) // count] for n in range(count)]
