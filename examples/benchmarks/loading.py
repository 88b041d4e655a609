"""Measures `load_forget_dataset` on generated files: CPU time and peak memory, for each format and size.

python examples/benchmarks/loading.py [--rows 10000 100000] [--tokenizer distilbert/distilgpt2]
"""

import argparse
import multiprocessing
import random
import re
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

from flat_trl.data import load_forget_dataset

FORMATS = (
    "jsonl",
    "json",
    "csv",
    "parquet",
    "xlsx",
    "txt",
    "csv.gz",
    "alpaca.jsonl",
    "sharegpt.jsonl",
    "choices.jsonl",
    "records.csv",
)
WORDS = "the author was born in a small town near Zürich and wrote her first novel about its people in 1971"


def write(path: Path, rows: int) -> None:
    """Write rows of 15 and 30 words, about the length of TOFU's. A document has the answers as its lines."""
    rng, words = random.Random(0), WORDS.split()
    sizes = {"question": 15, "answer": 30}
    frame = pd.DataFrame({name: [" ".join(rng.choices(words, k=k)) for _ in range(rows)] for name, k in sizes.items()})
    if "alpaca" in path.name:
        frame = frame.rename(columns={"question": "instruction", "answer": "output"}).assign(input="Ann Roe")
    elif "sharegpt" in path.name:
        turns = [[{"from": "human", "value": q}, {"from": "gpt", "value": a}] for q, a in frame.to_numpy()]
        frame = pd.DataFrame({"system": "Be brief.", "conversations": turns})
    elif "choices" in path.name:
        frame = frame.assign(choices=[["Yes", "No", answer] for answer in frame["answer"]], answer="C")
    if path.suffix == ".txt":
        path.write_text("\n".join(frame["answer"]), encoding="utf-8")
    elif path.suffix in (".jsonl", ".json"):
        frame.to_json(path, orient="records", lines=path.suffix == ".jsonl", force_ascii=False)
    else:
        {".parquet": frame.to_parquet, ".xlsx": frame.to_excel}.get(path.suffix, frame.to_csv)(path, index=False)


def memory(field: str) -> float:
    """A figure of this process in MiB, as Linux reports it."""
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(path: Path, small: Path, tokenizer: Any) -> None:
    subject = "question" if "records" in path.name else None
    load_forget_dataset(small, tokenizer=tokenizer, subject_column=subject)  # so that imports are not counted
    before, start = memory("VmRSS"), time.process_time()
    rows = len(load_forget_dataset(path, tokenizer=tokenizer, subject_column=subject))
    seconds, size = time.process_time() - start, path.stat().st_size / 2**20
    print(
        f"| {path.name.partition('.')[2]} | {rows:,} | {size:.1f} | {seconds:.2f} | {memory('VmHWM') - before:.0f} |",
        flush=True,
    )


def apart(function: Any, *arguments: Any) -> None:
    """Run in a process of its own, so that no step inherits the peak or the freed memory of another."""
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    parser.add_argument("--tokenizer", help="Cut the document by this model's tokens, not by words.")
    options = parser.parse_args()
    tokenizer = None
    if options.tokenizer:
        from transformers import AutoTokenizer

        tokenizer = AutoTokenizer.from_pretrained(options.tokenizer)

    print("| Format | Rows read | File (MiB) | CPU (s) | Peak memory added (MiB) |\n" + "| --- " * 5 + "|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for suffix in options.formats:
            small, path = Path(folder, f"small.{suffix}"), Path(folder, f"rows.{suffix}")
            apart(write, small, 10)
            for rows in options.rows:
                apart(write, path, rows)
                apart(measure, path, small, tokenizer)


if __name__ == "__main__":
    main()
