"""Shows the start of a request before any long work, so that a misread file is seen at once.

It is the text to forget, so only a command prints it. A logger might write it to a file or a tracker.
"""

import logging
import sys
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from itertools import islice
from typing import Any

from ..display import counted, one_line

logger = logging.getLogger(__name__)

IN_COMMAND = ContextVar("IN_COMMAND", default=False)

_ROWS, _NAMES, _WIDTH = 3, 10, 100


def preview(
    rows: Iterable[dict[str, Any]] | None,
    names: Sequence[str] = (),
    origins: Sequence[str] = (),
    quotes: bool | None = None,
) -> None:
    """Print the first rows and names, if `quotes` says so. By default they go to a terminal, but not to a pipe.

    `origins` are the files and flags that gave the `names`.
    """
    prints = IN_COMMAND.get() and (sys.stdout.isatty() if quotes is None else quotes)
    for row in islice(rows or (), _ROWS if prints else 0):
        question = "" if row.get("document") else f"{_shown(row['prompt'])} -> "
        print(f"  | {question}{_shown(row['rejected'])}", flush=True)
    if names:
        logger.info("Read %s from %s", counted(len(names), "name"), ", ".join(origins) or "the ledger")
        for name in names[: _NAMES if prints else 0]:
            print(f"  | {one_line(name)}", flush=True)


def _shown(content: str | list[dict[str, Any]]) -> str:
    text = content if isinstance(content, str) else content[-1]["content"] or "(a tool call)"
    return one_line(text[: 10 * _WIDTH], _WIDTH)
