"""Check a formula for training memory on small Llama-shaped models, and apply it to Llama 3.1 8B and 70B.

    python examples/benchmarks/memory.py

It also shows the memory of a step on a large vocabulary as the responses grow. The figures are in docs/devices.md and
docs/results.md.
"""

import os
import tempfile
from typing import Any

import torch
import workloads
from peft import LoraConfig
from transformers import AutoModelForCausalLM, BitsAndBytesConfig, LlamaConfig, PrinterCallback

from flat_trl import FLATConfig, FLATTrainer
from flat_trl.models import memory

MODES = ("full", "LoRA", "QLoRA")
AUTO = tuple(f"auto, {mode}" for mode in MODES)
RANK, TEMPLATE_TOKENS = 16, 12
_LLAMA_3 = {"vocab_size": 128256, "num_key_value_heads": 8}
LARGE = {
    "8B": LlamaConfig(hidden_size=4096, intermediate_size=14336, num_hidden_layers=32, **_LLAMA_3),
    "70B": LlamaConfig(
        hidden_size=8192, intermediate_size=28672, num_hidden_layers=80, num_attention_heads=64, **_LLAMA_3
    ),
}


def estimate(config: Any, mode: str, tokens: int, value_bytes: int) -> float:
    rank, bits = RANK if "LoRA" in mode else 0, 4 if "QLoRA" in mode else None
    is_preset = mode.startswith("auto")
    run = memory.Training(value_bytes, tokens + memory.PRESET_TOKENS * is_preset, rank, bits, is_preset=is_preset)
    return memory.estimate(memory.Shape.of(config), run)


def train(folder: str, mode: str, rows: Any) -> None:
    args = FLATConfig(
        f"{folder}/output",
        preset="paper",
        run_checks=False,
        max_steps=2,
        per_device_train_batch_size=len(rows),
        activation_checkpointing=True,
        bf16=False,
        save_strategy="no",
        disable_tqdm=True,
    )
    trainer = FLATTrainer(
        folder,
        args=args,
        train_dataset=rows,
        processing_class=workloads.tokenizer(),
        peft_config=None if mode == "full" else LoraConfig(r=RANK, target_modules="all-linear"),
        quantization_config=BitsAndBytesConfig(load_in_4bit=True) if mode == "QLoRA" else None,
    )
    trainer.remove_callback(PrinterCallback)
    trainer.train()


def growth(tiny: str, folder: str, mode: str, rows: Any) -> int:
    """Peak memory above that of training a model of next to no size, which pays for the libraries."""
    train(tiny, mode, workloads.random_rows(1, 2, 2))
    before = workloads.peak_bytes()
    train(folder, mode, rows)
    return workloads.peak_bytes() - before


def saved(config: Any, folder: str) -> str:
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    return folder


def main() -> None:
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # so that glibc gives freed tensors back
    with tempfile.TemporaryDirectory() as root:
        sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
        tiny = saved(LlamaConfig(vocab_size=50257, **sizes), f"{root}/tiny")
        print("| Width, layers, tokens | Mode | Formula, GB | Measured, GB |\n| --- | --- | --- | --- |")
        for width, layers, count in ((512, 6, 8), (1024, 6, 2)):
            config, rows = workloads.llama_config(width, layers, 50257), workloads.random_rows(count, 40, 48)
            folder, tokens = saved(config, f"{root}/{width}"), count * (88 + TEMPLATE_TOKENS)
            for mode in MODES:
                figures = estimate(config, mode, tokens, 4), workloads.in_new_process(growth, tiny, folder, mode, rows)
                print(f"| {width}, {layers}, {tokens} | {mode} |", *(f"{n / 1e9:.2f} |" for n in figures), flush=True)

        print(
            "\n| Response tokens, vocabulary of 128,000 | Measured, GB | Their logits alone, GB |\n| --- | --- | --- |"
        )
        folder = saved(LlamaConfig(vocab_size=128_000, **{**sizes, "hidden_size": 64}), f"{root}/vocabulary")
        for count in (4, 40):
            peak = workloads.in_new_process(growth, tiny, folder, "full", workloads.random_rows(count, 8, 88))
            tokens = count * (88 + TEMPLATE_TOKENS)
            print(f"| {tokens} | {peak / 1e9:.2f} | {tokens * 128_000 * 4 / 1e9:.2f} |", flush=True)

    print(
        "\n| Estimate in bfloat16, 4,096 tokens |",
        *(f"{mode}, GB |" for mode in (*MODES, *AUTO)),
        "\n" + "| --- " * 7 + "|",
    )
    for name, config in LARGE.items():
        print(f"| {name} |", *(f"{estimate(config, mode, 4096, 2) / 1e9:.0f} |" for mode in (*MODES, *AUTO)))


if __name__ == "__main__":
    main()
