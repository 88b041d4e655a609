"""The TOFU example and the paper's TOFU runs from their command lines, on tiny models."""

import json
import runpy
import sys
from pathlib import Path

import pytest
import tiny
import yaml
from transformers import AutoModelForCausalLM

from flat_trl.cli import main
from flat_trl.evaluation import tofu

CONFIGS = Path(__file__).parents[1] / "examples" / "configs"
SMALL = "--use_cpu --max_forget_rows 2 --max_retain_rows 2 --max_eval_rows 2 --max_new_tokens 3 --finetune_epochs 1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tiny.saved_model("base", chat_template=None)

    def run(flags):
        main(
            [
                "compare",
                "tofu",
                *f"{SMALL} --dataset_name sample --cache_dir cache --num_train_epochs 1 {flags}".split(),
            ]
        )
        return capsys.readouterr().out

    return run


def test_the_cache_follows_what_a_model_depends_on(run):
    changes = {"": 2, " ": 0, "--max_forget_rows 1": 1, "--seed 1": 2, r"--prompt_format {q}\n{a}": 2}
    for n, (change, trained) in enumerate(changes.items()):
        assert run(f"--finetune_from base --output_dir {n} {change}").count("Fine-tuning") == trained
    tiny.saved_model("base", chat_template=None, intermediate_size=40)
    assert run("--finetune_from base --output_dir last").count("Fine-tuning") == 2


@pytest.mark.parametrize(
    ("recipe", "kind", "prompt", "rate"),
    [
        ("tofu_llama2_7b", "llama", "[INST] {} [/INST]", 1e-5),
        ("tofu_phi_1_5", "phi", "Question: {}\nAnswer:", 2e-5),
        ("tofu_opt_2_7b", "opt", "Question: {}\nAnswer:", 2e-5),
    ],
)
def test_the_papers_recipes_on_their_architectures(run, recipe, kind, prompt, rate):
    settings = yaml.safe_load((CONFIGS / f"{recipe}.yaml").read_text())
    assert settings["per_device_train_batch_size"] * settings["gradient_accumulation_steps"] == 32
    assert settings["learning_rate"] == settings["finetune_learning_rate"] == rate
    tiny.saved_model(kind, kind)
    models = " ".join(f"--{key} {kind}" for key in settings if key.endswith("name_or_path"))
    run(f"{models} --output_dir out --config {CONFIGS / recipe}.yaml")

    assert AutoModelForCausalLM.from_pretrained(f"out/models/flat/{rate:g}").config.model_type == kind
    asked = tofu.load_logs("out/_logs/flat.json")["eval_log_forget.json"]["generated_text"]["0"][0]
    assert asked == prompt.format(tofu.load_benchmark().forget[0]["question"])
    results = json.loads(Path("out/comparison.json").read_text())["models"]
    assert results["flat"]["metrics"]["forget_probability"] != results["original"]["metrics"]["forget_probability"]


def test_the_example_runs_the_papers_configuration(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    name = tiny.saved_model("phi", "phi", chat_template=None)
    settings = yaml.safe_load((CONFIGS / "paper_phi_1_5.yaml").read_text())
    del settings["dataset_name"]
    Path("paper.yaml").write_text(yaml.dump(settings | {"model_name_or_path": name, "tokenizer_name_or_path": name}))
    monkeypatch.setattr(
        sys, "argv", ["tofu.py", "--config", "paper.yaml", "--use_cpu", "--max_eval_rows", "1", "--run_checks", "false"]
    )
    runpy.run_path(str(CONFIGS.parent / "tofu.py"), run_name="__main__")
    used = json.loads(Path("outputs/tofu/_card.json").read_text())["settings"]
    assert (used["divergence"], used["learning_rate"], used["rows_per_step"], used["steps"]) == ("kl", 2e-5, 32, 5)
    assert "model_utility" in capsys.readouterr().out
