"""How the benchmarks run a command, and read its memory."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import torch

from flat_trl import cli
from flat_trl.verdict.findings import EXIT_STATUS

SMALL_MODEL = "distilbert/distilgpt2"


def peak_bytes() -> int:
    """The most memory that this process has held: on its GPU if it has one, else resident."""
    if torch.cuda.is_available():
        return torch.cuda.max_memory_allocated()
    if sys.platform == "linux":  # `ru_maxrss` would start from the parent's
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def command(words: list[str]) -> str:
    """Run `flat-trl` in this process, and return its verdict."""
    try:
        cli.main(words)
    except SystemExit as stop:
        for verdict, status in EXIT_STATUS.items():
            if stop.code == status:
                return verdict
        raise
    return "pass"


def in_new_process(work: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()
