"""Shares evaluation among the processes of a launch, where the caller asks for it."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch.distributed as distributed
from tqdm.auto import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_SHARING = ContextVar("sharing", default=False)


@contextmanager
def across_processes() -> Iterator[None]:
    """Inside, each row is evaluated by one process, and all processes get all results.

    Every process must hold the whole model, and make the same calls.
    """
    token = _SHARING.set(distributed.is_available() and distributed.is_initialized())
    try:
        yield
    finally:
        _SHARING.reset(token)


def shared_map(work: Callable[[Sequence[Item]], Sequence[Result]], items: Sequence[Item]) -> list[Result]:
    """`work(items)`, one result for each item. Items are dealt out in turn, and none is repeated to even the shares."""
    if not _SHARING.get():
        return list(work(items))
    count = distributed.get_world_size()
    own = items[distributed.get_rank() :: count]
    shares: list[Any] = [None] * count
    distributed.all_gather_object(shares, list(work(own)) if own else [])
    return [shares[n % count][n // count] for n in range(len(items))]


def progress_bar(total: int, label: str, unit: str = "row", hidden: bool = False) -> tqdm:
    """A bar, on a terminal. Where rows are shared, it shows the first process's share."""
    is_first = not (distributed.is_available() and distributed.is_initialized()) or distributed.get_rank() == 0
    shown = {} if is_first and sys.stderr.isatty() and not hidden else {"disable": True}  # TQDM_DISABLE counts too
    return tqdm(total=total, desc=label, unit=unit, leave=False, **shown)
