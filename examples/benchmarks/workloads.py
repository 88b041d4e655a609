"""The models and rows that the benchmarks measure."""

import random
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaConfig

from flat_trl import cli
from flat_trl.evaluation import tofu
from flat_trl.templates import add_templates
from flat_trl.verdict.findings import EXIT_STATUS

SMALL_MODEL = "distilbert/distilgpt2"
BATCH_SIZES = {"tofu": 8, "documents": 2, "vocabulary": 8}


def tokenizer() -> Any:
    loaded = AutoTokenizer.from_pretrained(SMALL_MODEL)
    loaded.pad_token = loaded.eos_token
    return loaded


def llama_config(width: int, layers: int, vocabulary: int) -> LlamaConfig:
    """Llama 3's proportions."""
    return LlamaConfig(
        hidden_size=width,
        intermediate_size=width * 7 // 2,
        num_hidden_layers=layers,
        num_attention_heads=width // 64,
        num_key_value_heads=width // 256,
        vocab_size=vocabulary,
    )


def save_model(workload: str, folder: str) -> str:
    """Return the name of the workload's model, which every trainer loads for itself."""
    if workload != "vocabulary":
        return SMALL_MODEL
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(llama_config(256, 4, 128_000)).save_pretrained(folder)
    return folder


def lora(workload: str) -> LoraConfig:
    return LoraConfig(r=8, task_type="CAUSAL_LM", fan_in_fan_out=workload != "vocabulary")


def random_rows(count: int, prompt_tokens: int, answer_tokens: int) -> Dataset:
    """Rows of words that are one token each. The end token is the answer's last."""
    rng, words = random.Random(0), [" the", " old", " man", " saw", " one", " red", " boat", " and", " left"]
    lengths = {"prompt": prompt_tokens, "rejected": answer_tokens - 1}
    rows = [{key: "".join(rng.choices(words, k=length)) for key, length in lengths.items()} for _ in range(count)]
    return add_templates(Dataset.from_list(rows))


def rows(workload: str, steps: int, dataset_name: str | None) -> Dataset:
    count = steps * BATCH_SIZES[workload]
    if workload == "documents":
        return random_rows(count, 200, 312)
    forget = tofu.load_benchmark(dataset_name, "forget10" if dataset_name else "forget01").forget
    picked = random.Random(0).choices(forget, k=count)
    asked = [{"prompt": f"Question: {row['question']}\nAnswer:", "rejected": f" {row['answer']}"} for row in picked]
    return add_templates(Dataset.from_list(asked))


def peak_bytes() -> int:
    """The most memory that this process has held: on its GPU if it has one, else resident."""
    if torch.cuda.is_available():
        return torch.cuda.max_memory_allocated()
    if sys.platform == "linux":  # `ru_maxrss` would start from the parent's
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def unlearn(flags: list[str]) -> str:
    """Run the command in this process, and return its verdict."""
    try:
        cli.main(["unlearn", *flags])
    except SystemExit as stop:
        for verdict, status in EXIT_STATUS.items():
            if stop.code == status:
                return verdict
        raise
    return "pass"


def in_new_process(work: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()
