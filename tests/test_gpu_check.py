"""The GPU check at toy size, and the estimate of memory against a count of fake tensors at real size."""

import importlib
from pathlib import Path

import pytest


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples" / "benchmarks")
    return importlib.import_module


def test_the_gpu_check_runs_on_a_cpu(benchmark, short_verdict, capsys):
    assert benchmark("gpu").main(["--toy"]) == []
    printed = capsys.readouterr().out
    for row in ("whole", "bfloat16", "LoRA", "QLoRA", "Training steps", "Relearning", "FLATTrainer", "DPOTrainer"):
        assert f"\n| {row} |" in printed


QUICK = [("Llama 3.1 8B", "Default"), ("Llama 3.1 8B", "Audit"), ("Gemma 3 12B", "Audit")]
PLANS = ["Default", "Default, LoRA", "Default, float32", "Paper", "Paper, LoRA", "Audit"]
CASES = [(model, plan) for model in ("Llama 3.1 8B", "Gemma 3 12B") for plan in PLANS]


@pytest.mark.parametrize(
    ("model", "plan"), [pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow) for case in CASES]
)
def test_the_estimate_is_never_under_the_count_nor_far_over(benchmark, model, plan):
    memory = benchmark("memory")
    case = memory.MODELS[model], memory.PLANS[plan]
    assert 1 <= memory.estimated(*case) / memory.counted(*case) <= 1.15
