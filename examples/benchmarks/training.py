"""Time a step of the paper's loss and measure its peak memory, beside DPOTrainer and the floor.

    python examples/benchmarks/training.py --dataset_name locuslab/TOFU

Each runs in its own process, on the same batches and with the same kernels, and on a GPU if there is one. The floor is
the time of the step's necessary matrix products. docs/results.md has the figures.
"""

import argparse
import os
import random
import tempfile
import time
from typing import Any, NamedTuple

import torch
import workloads
from datasets import Dataset
from peft import LoraConfig
from transformers import AutoModelForCausalLM, AutoTokenizer, PrinterCallback, TrainerCallback
from trl import DPOConfig, DPOTrainer

from flat_trl import FLATConfig, FLATTrainer
from flat_trl._transformers import CHECKPOINTING
from flat_trl.data.prompts import PromptFormat
from flat_trl.data.tokenization import Encoder
from flat_trl.evaluation import tofu
from flat_trl.models.products import fast_products
from flat_trl.templates import add_templates

CONTENDERS, WITH_LIGER = ("FLATTrainer", "DPOTrainer"), "DPOTrainer with Liger"
MODELS = (workloads.SMALL_MODEL, "HuggingFaceTB/SmolLM2-135M-Instruct")
GPU = torch.cuda.is_available()


class Workload(NamedTuple):
    model: str
    rows: Dataset
    batch_size: int
    dtype: str = "float32"
    checkpointing: bool = False


def now() -> float:
    if GPU:
        torch.cuda.synchronize()
    return time.perf_counter()


class Clock(TrainerCallback):
    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.ends.append(now())


@fast_products()
def timed_step(contender: str, workload: Workload, lora: bool) -> tuple[float, int]:
    """Return the mean seconds of a step after the first, and the peak memory."""
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # DPOTrainer reports its use
    settings: dict[str, Any] = {
        "per_device_train_batch_size": workload.batch_size,
        "num_train_epochs": 1,
        "learning_rate": 1e-6,
        "train_sampling_strategy": "sequential",
        CHECKPOINTING: workload.checkpointing,
        "model_init_kwargs": {"dtype": workload.dtype, "use_kernels": False},
        "bf16": GPU and workload.dtype == "bfloat16",
        "use_cpu": not GPU,
        "save_strategy": "no",
        "disable_tqdm": True,
    }
    with tempfile.TemporaryDirectory() as folder:
        if contender == "FLATTrainer":
            kind, args = FLATTrainer, FLATConfig(folder, preset="paper", run_checks=False, **settings)
        else:
            kind, args = DPOTrainer, DPOConfig(folder, use_liger_kernel=contender == WITH_LIGER, **settings)
        adapter = LoraConfig(r=8, task_type="CAUSAL_LM", fan_in_fan_out="gpt2" in workload.model) if lora else None
        trainer = kind(workload.model, args=args, train_dataset=workload.rows, peft_config=adapter)
        trainer.add_callback(clock := Clock())
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    return (clock.ends[-1] - clock.ends[0]) / (len(clock.ends) - 1), workloads.peak_bytes()


@fast_products()
def floor_per_pass(workload: Workload) -> float:
    """The seconds of a pass's matrix products, at the speed of a large one, for 2 operations a weight and token."""
    loaded = AutoModelForCausalLM.from_pretrained(workload.model)
    encoder, head = (
        Encoder(AutoTokenizer.from_pretrained(workload.model)),
        loaded.get_output_embeddings().weight.numel(),
    )
    layers = (module for module in loaded.base_model.modules() if type(module).__name__ in ("Linear", "Conv1D"))
    body, operations = sum(layer.weight.numel() for layer in layers), 0
    for row in workload.rows.to_list()[workload.batch_size :]:
        prompt, answers, _ = encoder(row, [row["chosen"], row["rejected"]])
        operations += 2 * (len(prompt) * body + sum(map(len, answers)) * (body + head))

    size = 8192 if GPU else 2048
    matrix, times = torch.randn(size, size, device="cuda" if GPU else "cpu"), []
    for _ in range(8):
        start = now()
        matrix @ matrix
        times.append(now() - start)
    return operations / (len(workload.rows) // workload.batch_size - 1) * min(times) / (2 * size**3)


def tofu_rows(model: str, count: int, dataset_name: str | None) -> Dataset:
    forget = tofu.load_benchmark(dataset_name, "forget10" if dataset_name else "forget01").forget
    picked = [
        {"prompt": row["question"], "rejected": row["answer"]} for row in random.Random(0).choices(forget, k=count)
    ]
    return PromptFormat().rows(add_templates(Dataset.from_list(picked)), AutoTokenizer.from_pretrained(model))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dataset_name", help="locuslab/TOFU or a folder. By default, the packaged sample.")
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--steps", type=int, default=2, help="Timed steps of 8 rows, after one to warm up.")
    args = parser.parse_args()

    print(f"On {torch.cuda.get_device_name() if GPU else f'{torch.get_num_threads()} CPU thread(s)'}, in float32\n")
    print("| Model |", " | ".join(CONTENDERS), "| Floor |\n" + "| --- " * (len(CONTENDERS) + 2) + "|")
    for model in args.models:
        workload = Workload(model, tofu_rows(model, 8 * (args.steps + 1), args.dataset_name), 8)
        one_pass = workloads.in_new_process(floor_per_pass, workload)
        for lora in (False, True):
            runs = [workloads.in_new_process(timed_step, name, workload, lora) for name in CONTENDERS]
            cells = [f"{seconds:.3g} s, {peak / 1e9:.2f} GB" for seconds, peak in runs]
            floor = one_pass * (2 if lora else 3)  # forward, to the inputs, and to the weights
            print(f"| {model}, {'LoRA' if lora else 'whole'} | {' | '.join(cells)} | {floor:.3g} s |", flush=True)


if __name__ == "__main__":
    main()
