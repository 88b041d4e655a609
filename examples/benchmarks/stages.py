"""Time the whole of `flat-trl unlearn`, stage by stage, and read its peak memory.

    python examples/benchmarks/stages.py --model_name_or_path MODEL --forget FILE --output_dir OUT
    python examples/benchmarks/stages.py --invented_rows 100 1000

Further flags go to the command. With --invented_rows, a small random Llama unlearns so many rows for two epochs, which
shows how the cost grows. docs/results.md has the figures.
"""

import argparse
import functools
import math
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import invented
import torch
import workloads

from flat_trl import FLATTrainer
from flat_trl.auditing.run import Audit
from flat_trl.inference import generation
from flat_trl.methods.auto.run import AutoRun
from flat_trl.methods.auto.stopping import Stopping
from flat_trl.unlearning.finding import Finder
from flat_trl.verdict.examination import Examination

STAGES: dict[str, list[tuple[type, str]]] = {
    "Finding what it knows": [(Finder, "search")],
    "Probes, retain set and preconditioner": [(AutoRun, "prepare")],
    "Training steps": [(FLATTrainer, "train")],
    "Checks and the search for leaks": [(Stopping, "on_step_end")],
    "The verdict": [(Examination, "read_original"), (Examination, "read_result")],
    "Sampling and rounding": [(Examination, "sample"), (Audit, "_ask_rounded")],
    "Relearning": [(Audit, "_relearn")],
}
OTHER = "Reading, loading and saving"


class Clock:
    """Gives each second to the innermost stage that is running, and counts those in which it generates."""

    def __init__(self) -> None:
        self.seconds = defaultdict[str, float](float)
        self.generating = defaultdict[str, float](float)
        self.peaks = defaultdict[str, int](int)
        self._running = [OTHER]
        self._since = time.perf_counter()

    def tick(self) -> float:
        self.peaks[self._running[-1]] = max(self.peaks[self._running[-1]], workloads.peak_bytes())
        if torch.cuda.is_available():
            torch.cuda.synchronize()
            torch.cuda.reset_peak_memory_stats()
        now = time.perf_counter()
        self._since, passed = now, now - self._since
        self.seconds[self._running[-1]] += passed
        return passed

    def stage(self, name: str, work: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(work)
        def timed(*args: Any, **kwargs: Any) -> Any:
            self.tick()
            self._running.append(name)
            result = work(*args, **kwargs)
            self.tick()
            self._running.pop()
            return result

        return timed

    def generation(self, work: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*args: Any) -> Any:
            self.tick()
            result = work(*args)
            self.generating[self._running[-1]] += self.tick()
            return result

        return timed


def timed_run(words: list[str]) -> str:
    """Run a command in this process, and return the table. On a CPU, a stage's peak is the highest so far."""
    clock = Clock()
    with ExitStack() as patches:
        for name, places in STAGES.items():
            for owner, method in places:
                patches.enter_context(patch.object(owner, method, clock.stage(name, getattr(owner, method))))
        patches.enter_context(patch.object(generation, "continue_batch", clock.generation(generation.continue_batch)))
        workloads.command(words)
    clock.tick()
    rows = [(name, clock.seconds[name], clock.generating[name], clock.peaks[name]) for name in (*STAGES, OTHER)]
    rows.append(("All", sum(clock.seconds.values()), sum(clock.generating.values()), max(clock.peaks.values())))
    lines = (f"| {name} | {total:.0f} | {part:.0f} | {peak / 1e9:.1f} |" for name, total, part, peak in rows if total)
    return "\n".join(["| Stage | Seconds | Of those, generating | Peak, GB |", "| --- | --- | --- | --- |", *lines])


def invented_request(count: int, folder: Path) -> list[str]:
    """Write a model and a file of `count` rows, and return the flags for them and for two epochs."""
    model = invented.save_random(invented.llama(128, 2, 2048), invented.people(10), folder / "model")
    forget = invented.write(invented.people(count), folder / "forget.json")
    steps = 2 * math.ceil(count / 4)
    return [
        f"--model_name_or_path={model}",
        f"--forget={forget}",
        f"--output_dir={folder / 'out'}",
        f"--max_steps={steps}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--invented_rows", nargs="+", type=int, default=[])
    args, flags = parser.parse_known_args()
    if not args.invented_rows:
        print(timed_run(["unlearn", *flags]))
    for count in args.invented_rows:
        with tempfile.TemporaryDirectory() as folder:
            table = workloads.in_new_process(timed_run, ["unlearn", *invented_request(count, Path(folder)), *flags])
        print(f"\n{count} rows\n{table}", flush=True)


if __name__ == "__main__":
    main()
