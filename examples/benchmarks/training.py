"""Time a training step and measure peak memory: FLATTrainer, DPOTrainer, a plain FLAT, and the floor.

    python examples/benchmarks/training.py --dataset_name locuslab/TOFU

Each runs in its own process, on the same batches, and on a GPU if there is one. docs/results.md has the figures.
"""

import argparse
import os
import tempfile
import time
from contextlib import nullcontext
from typing import Any

import torch
import workloads
from transformers import AutoModelForCausalLM, PrinterCallback, TrainerCallback
from trl import DPOConfig, DPOTrainer

from flat_trl import FLATConfig, FLATTrainer
from flat_trl.data.tokenization import Encoder
from flat_trl.methods.flat import flat_loss
from flat_trl.models.products import fast_products

CONTENDERS = ("FLATTrainer", "DPOTrainer", "DPOTrainer, our products", "DPOTrainer, precomputed", "Plain FLAT")
GPU = torch.cuda.is_available()


def now() -> float:
    if GPU:
        torch.cuda.synchronize()
    return time.perf_counter()


class Clock(TrainerCallback):
    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.ends.append(now())


class PlainFLAT(FLATTrainer):
    """The same loss from two padded passes with all logits."""

    def compute_loss(self, model: Any, inputs: dict[str, Any], *args: Any, **kwargs: Any) -> torch.Tensor:
        probabilities = []
        halves = (inputs[key].chunk(2) for key in ("input_ids", "attention_mask", "completion_mask"))
        for ids, real, answer in zip(*halves, strict=True):
            width = int(real.sum(1).max())
            logits = model(input_ids=ids[:, :width], attention_mask=real[:, :width], use_cache=False).logits
            picked = logits[:, :-1].float().softmax(-1).gather(2, ids[:, 1:width, None])[..., 0]
            probabilities.append((picked * answer[:, 1:width]).sum(1) / answer.sum(1))
        return flat_loss(probabilities[0], probabilities[1]).mean()


def train(contender: str, workload: str, model: str, lora: bool, rows: Any) -> tuple[float, int]:
    """Return the mean seconds of a step after the first, and the peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        settings: dict[str, Any] = {
            "per_device_train_batch_size": workloads.BATCH_SIZES[workload],
            "num_train_epochs": 1,
            "learning_rate": 1e-6,
            "train_sampling_strategy": "sequential",
            "activation_checkpointing": False,
            "bf16": False,
            "use_cpu": not GPU,
            "save_strategy": "no",
            "disable_tqdm": True,
        }
        if contender.startswith("DPO"):
            kind, args = DPOTrainer, DPOConfig(folder, precompute_ref_log_probs="precomputed" in contender, **settings)
        else:
            kind = FLATTrainer if contender == "FLATTrainer" else PlainFLAT
            args = FLATConfig(folder, preset="paper", run_checks=False, **settings)
        trainer = kind(
            model,
            args=args,
            train_dataset=rows,
            processing_class=workloads.tokenizer(),
            peft_config=workloads.lora(workload) if lora else None,
            callbacks=[clock := Clock()],
        )
        trainer.remove_callback(PrinterCallback)
        with fast_products() if "our products" in contender else nullcontext():
            trainer.train()
    return (clock.ends[-1] - clock.ends[0]) / (len(clock.ends) - 1), workloads.peak_bytes()


@fast_products()
def floor_per_pass(workload: str, model: str, rows: Any) -> float:
    """The seconds of a step's matrix products, at the speed of a large one, for 2 operations a weight and token."""
    loaded, encoder = AutoModelForCausalLM.from_pretrained(model), Encoder(workloads.tokenizer())
    head = loaded.get_output_embeddings().weight.numel()
    layers = (module for module in loaded.base_model.modules() if type(module).__name__ in ("Linear", "Conv1D"))
    body, batch = sum(layer.weight.numel() for layer in layers), workloads.BATCH_SIZES[workload]
    operations = 0
    for row in rows.to_list()[batch:]:
        prompt, answers, _ = encoder(row, [row["chosen"], row["rejected"]])
        operations += 2 * (len(prompt) * body + sum(map(len, answers)) * (body + head))

    size = 8192 if GPU else 2048
    matrix, times = torch.randn(size, size, device="cuda" if GPU else "cpu"), []
    for _ in range(8):
        start = now()
        matrix @ matrix
        times.append(now() - start)
    return operations / (len(rows) // batch - 1) * min(times) / (2 * size**3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dataset_name", help="locuslab/TOFU or a folder. By default, the packaged sample.")
    parser.add_argument("--workloads", nargs="+", choices=workloads.BATCH_SIZES, default=workloads.BATCH_SIZES)
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=CONTENDERS)
    parser.add_argument("--steps", type=int, default=3, help="Timed steps, after one to warm up.")
    args = parser.parse_args()
    os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # DPOTrainer reports its use

    print(f"On {torch.cuda.get_device_name() if GPU else f'{torch.get_num_threads()} CPU thread(s)'}, in float32\n")
    print("| Workload |", " | ".join(args.contenders), "| Floor |\n" + "| --- " * (len(args.contenders) + 2) + "|")
    for workload in args.workloads:
        with tempfile.TemporaryDirectory() as folder:
            model = workloads.save_model(workload, folder)
            rows = workloads.rows(workload, args.steps + 1, args.dataset_name)
            one_pass = workloads.in_new_process(floor_per_pass, workload, model, rows)
            for lora in (False, True):
                runs = [workloads.in_new_process(train, name, workload, model, lora, rows) for name in args.contenders]
                cells = [f"{seconds:.3g} s, {peak / 1e9:.2f} GB" for seconds, peak in runs]
                floor = one_pass * (2 if lora else 3)  # forward, to the inputs, and to the weights
                print(f"| {workload}, {'LoRA' if lora else 'full'} | {' | '.join(cells)} | {floor:.3g} s |", flush=True)


if __name__ == "__main__":
    main()
