"""Settings of the process that depend on its device."""

import os

import psutil
import torch


def use_the_cores(threads: int | None, processes: int) -> None:
    """Run on `threads` CPU threads, or by default on this process's share of the cores."""
    # Unless told otherwise, `accelerate launch` limits a process to one thread, even where it has no GPU.
    launched = "ACCELERATE_DYNAMO_BACKEND" in os.environ and os.environ.get("OMP_NUM_THREADS") == "1"
    if threads is None and launched:
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = max(1, min(allowed, psutil.cpu_count(logical=False) or allowed) // processes)
    if threads is not None:
        torch.set_num_threads(threads)
