"""Check flat-trl on your GPU. It needs no network, and about 35 GB of disk.

    python examples/benchmarks/gpu.py

agreement  A small model learns invented people, and unlearns some on the GPU and on the CPU.
           Both must forget, with one verdict.
stages     The time and peak memory of `unlearn` and `audit` for 10 rows, on a random Llama of 8B's shape.
step       A step of the paper's loss with LoRA on that model, beside DPOTrainer's.

Random weights know no peers and seldom end a reply, so a real model's stages will differ somewhat. The exit status is 1
if a part broke down or a verdict differs. With --toy, all is tiny and runs on a CPU too.
"""

import argparse
import importlib.util
import json
import os
import tempfile
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import invented
import stages
import torch
import training
import workloads
from datasets import Dataset

MODES = {
    "whole": ["--dtype=float32"],
    "bfloat16": ["--dtype=bfloat16"],
    "LoRA": ["--use_peft"],
    "QLoRA": ["--use_peft", "--load_in_4bit"],
}
_FORGOTTEN = 0.5  # of the forget probability
GPU = torch.cuda.is_available()


class Check:
    """Each part prints a table, and returns whether it passed."""

    def __init__(self, folder: Path, toy: bool) -> None:
        self._folder, self._toy = folder, toy
        self._short = ["--max_steps=1", "--anchor_samples=8", "--max_new_tokens=4"] * toy
        self._people = invented.people(8 if toy else 200)

    def _apart(self, work: Any, *arguments: Any) -> Any:
        """A process keeps its first device, and its peak of memory."""
        return workloads.in_new_process(work, *arguments) if GPU or not self._toy else work(*arguments)

    def _large_model(self) -> str:
        config = invented.llama(32, 2, 2048) if self._toy else invented.llama(4096, 32, 128256)
        if not (folder := self._folder / "large").exists():
            self._apart(invented.save_random, config, self._people, folder)
        return str(folder)

    def agreement(self) -> bool:
        people, sizes = self._people[:24], (64, 30) if self._toy else (256, 150)
        model = invented.save_taught(people, *sizes, self._folder / "small")
        request = [
            f"--model_name_or_path={model}",
            f"--forget={invented.write(people[:4], self._folder / 'four.json')}",
            "--drift_budget=4",  # two layers that hold nothing else cannot forget within the default
        ]

        def outcome(case: tuple[str, str]) -> tuple[str, float, float]:
            out = self._folder / " ".join(case)
            flags = [*request, *MODES[case[0]], f"--output_dir={out}", f"--use_cpu={case[1] == 'CPU'}", *self._short]
            verdict = self._apart(workloads.command, ["unlearn", *flags, "--cpu_threads=1", "--disable_tqdm=true"])
            result = json.loads((out / "_logs" / "unlearning.json").read_text())
            before, after = (result[when]["forget_probability"] for when in ("before", "after"))
            return verdict, before, after

        modes = [mode for mode in MODES if mode != "QLoRA" or importlib.util.find_spec("bitsandbytes")]
        devices = ["CPU", *["GPU"] * GPU]
        cases = [(mode, device) for mode in modes for device in devices]
        with ThreadPoolExecutor(max(1, (os.cpu_count() or 1) // 2) if GPU else 1) as pool:
            found = dict(zip(cases, pool.map(outcome, cases), strict=True))
        print("\n| Verdict and forget probability |", " | ".join(devices), "|\n" + "| --- " * (len(devices) + 1) + "|")
        for mode in modes:
            print(
                f"| {mode} |",
                " | ".join("{}, {:.2f} to {:.2f}".format(*found[mode, device]) for device in devices),
                "|",
            )
        print(*["QLoRA needs bitsandbytes."] * ("QLoRA" not in modes), *["There is no GPU to compare."] * (not GPU))
        have_forgotten = all(after < (1 if self._toy else _FORGOTTEN) * before for _, before, after in found.values())
        return have_forgotten and all(len({found[mode, device][0] for device in devices}) == 1 for mode in modes)

    def stages(self) -> bool:
        model, out = self._large_model(), self._folder / "unlearned"
        forget = invented.write(self._people[: 2 if self._toy else 10], self._folder / "forget.json")
        unlearn = ["unlearn", f"--model_name_or_path={model}", f"--forget={forget}", f"--output_dir={out}"]
        audit = ["audit", f"--model_name_or_path={out}", f"--original={model}", f"--forget={forget}"]
        audit += [f"--output_dir={self._folder / 'audit'}", *["--max_reply_tokens=4", "--relearn_steps=1"] * self._toy]
        for words in ([*unlearn, *(self._short or ["--max_steps=46"])], audit):
            print(f"\n{words[0]}\n\n{self._apart(stages.timed_run, words)}", flush=True)
        return not json.loads((self._folder / "audit" / "audit.json").read_text())["broken_attacks"]

    def step(self) -> bool:
        texts = (self._people * 8)[: 16 if self._toy else 48]
        rows = [
            {"prompt": q * 4, "chosen": " I don't know the answer to that.", "rejected": f" {a}" * 8} for q, a in texts
        ]
        workload = training.Workload(self._large_model(), Dataset.from_list(rows), 8, "bfloat16", checkpointing=True)
        has_liger = GPU and importlib.util.find_spec("liger_kernel") is not None
        print("\n| A step of 8 rows with LoRA | Seconds | Peak, GB |\n| --- | --- | --- |")
        for contender in (*training.CONTENDERS, *[training.WITH_LIGER] * has_liger):
            seconds, peak = self._apart(training.timed_step, contender, workload, True)
            print(f"| {contender} | {seconds:.3g} | {peak / 1e9:.1f} |", flush=True)
        return True


def main(arguments: list[str] | None = None) -> list[str]:
    """Return the parts that failed."""
    parts = ["agreement", "stages", "step"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--toy", action="store_true", help="Tiny models and one step, to try the script itself.")
    args = parser.parse_args(arguments)
    if not (GPU or args.toy or args.parts == ["agreement"]):
        parser.error("There is no CUDA device. Add --toy.")
    print(f"On {torch.cuda.get_device_name() if GPU else 'a CPU'}, with torch {torch.__version__}")
    failed = []
    with tempfile.TemporaryDirectory() as folder:
        check = Check(Path(folder), args.toy)
        for part in args.parts:
            try:
                failed += [part] * (not getattr(check, part)())
            except (Exception, SystemExit):  # the other parts may still tell something
                traceback.print_exc()
                failed.append(part)
    print(f"\nFailed: {', '.join(failed) or 'nothing'}")
    return failed


if __name__ == "__main__":
    os.environ["HF_HUB_OFFLINE"] = "1"
    raise SystemExit(bool(main()))
