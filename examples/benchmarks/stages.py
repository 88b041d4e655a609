"""Time the whole of `flat-trl unlearn`, stage by stage, and read its peak memory.

    python examples/benchmarks/stages.py --model_name_or_path MODEL --forget FILE --output_dir OUT
    python examples/benchmarks/stages.py --invented_rows 100 1000

Further flags go to the command. With --invented_rows, a small random Llama unlearns so many rows for one epoch, which
shows how the cost grows. docs/results.md has the figures.
"""

import argparse
import functools
import random
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import workloads
from transformers import AutoModelForCausalLM

from flat_trl import FLATTrainer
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
}
OTHER = "Reading, loading and saving"


class Clock:
    """Gives each second to the innermost stage that is running, and counts those in which it generates."""

    def __init__(self) -> None:
        self.seconds = defaultdict[str, float](float)
        self.generating = defaultdict[str, float](float)
        self._running = [OTHER]
        self._since = time.perf_counter()

    def tick(self) -> float:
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


def timed_run(flags: list[str]) -> str:
    """Unlearn in this process, and return the table."""
    clock = Clock()
    for name, places in STAGES.items():
        for owner, method in places:
            setattr(owner, method, clock.stage(name, getattr(owner, method)))
    vars(generation)["continue_batch"] = clock.generation(generation.continue_batch)
    workloads.unlearn(flags)
    clock.tick()
    rows = [f"| {name} | {clock.seconds[name]:.0f} | {clock.generating[name]:.0f} |" for name in (*STAGES, OTHER)]
    total = f"| All | {sum(clock.seconds.values()):.0f} | {sum(clock.generating.values()):.0f} |"
    head = ["| Stage | Seconds | Of those, generating |", "| --- | --- | --- |"]
    return "\n".join([*head, *rows, total, f"Peak memory: {workloads.peak_bytes() / 1e9:.2f} GB"])


def invented_request(count: int, folder: Path) -> list[str]:
    """Write a model and a file of `count` rows, and return the flags for them."""
    torch.manual_seed(0)
    tokenizer = workloads.tokenizer().train_new_from_iterator([Path(__file__).read_text()], 600)
    AutoModelForCausalLM.from_config(workloads.llama_config(256, 2, len(tokenizer))).save_pretrained(folder / "model")
    tokenizer.save_pretrained(folder / "model")
    rng = random.Random(0)

    def name() -> str:
        return "".join(rng.choice("bdklmrstv") + rng.choice("aeiou") for _ in range(3)).title()

    rows = (f"Where does {name()} {name()} live?,At {rng.randint(1, 999)} {name()} Road.\n" for _ in range(count))
    (folder / "forget.csv").write_text("".join(["question,answer\n", *rows]))
    places = {"model_name_or_path": "model", "forget": "forget.csv", "output_dir": "out"}
    return [*(f"--{flag}={folder / place}" for flag, place in places.items()), "--num_train_epochs=1"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--invented_rows", nargs="+", type=int, default=[])
    args, flags = parser.parse_known_args()
    if not args.invented_rows:
        print(timed_run(flags))
    for count in args.invented_rows:
        with tempfile.TemporaryDirectory() as folder:
            table = workloads.in_new_process(timed_run, [*invented_request(count, Path(folder)), *flags])
        print(f"\n{count} rows\n{table}", flush=True)


if __name__ == "__main__":
    main()
