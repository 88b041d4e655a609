"""The TOFU example and the TOFU experiment from their command lines, on tiny models."""

import json
import runpy
import sys
from pathlib import Path

import pytest
import tiny
import torch
import yaml
from peft import AutoPeftModelForCausalLM
from transformers import AutoModelForCausalLM

from flat_trl.evaluation import tofu
from flat_trl.evaluation.tofu.benchmark import SAMPLE
from flat_trl.experiments import tofu_report

CONFIGS = Path(__file__).parents[1] / "examples" / "configs"
SMALL = "--use_cpu --max_forget_rows 2 --max_retain_rows 2 --max_eval_rows 2 --max_new_tokens 3 --finetune_epochs 1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tiny.saved_model("base", chat_template=None)

    def run(flags, *more, preset="paper"):
        chosen = ["--preset", preset] if preset else []
        monkeypatch.setattr(
            sys, "argv", ["tofu.py", *SMALL.split(), "--cache_dir=cache", *chosen, *flags.split(), *more]
        )
        runpy.run_path(str(CONFIGS.parent / "benchmarks" / "tofu_experiment.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def results(folder):
    saved = json.loads(Path(folder, "_logs", "results.json").read_text())
    assert saved["format_version"] == 1
    return saved["results"]


def test_it_learns_unlearns_and_reuses_its_cache(run):
    flags = "--finetune_from base --finetune_epochs 80 --finetune_learning_rate 2e-2 --max_new_tokens 60"
    shown = run(f"{flags} --learning_rate 1e-2")
    figures = results("outputs/tofu-1")
    assert figures["original"]["forget_probability"] > 0.9
    assert figures["unlearned"]["forget_probability"] < 0.25 > figures["retrained"]["forget_probability"]
    assert "before: Ilinca Vardureanu writes historical novels" in shown
    assert "packaged sample" in shown and "--dataset_name locuslab/TOFU" in shown
    assert shown.count("Fine-tuning") == 2

    shown = run(f"{flags} --use_peft --merge_adapter --learning_rate 1e-2")
    assert "{'loss'" not in shown and "Fine-tuning" not in shown and shown.count("Evaluating") == 1
    assert results("outputs/tofu-2")["original"] == figures["original"]
    ids = torch.tensor([[1, 30, 40]])
    adapted = AutoPeftModelForCausalLM.from_pretrained("outputs/tofu-2")(input_ids=ids).logits
    merged = AutoModelForCausalLM.from_pretrained("outputs/tofu-2/merged")(ids).logits
    torch.testing.assert_close(merged, adapted, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("change", "trained"),
    [("", 0), ("--max_forget_rows 1", 1), ("--seed 1", 2), (r"--prompt_format {q}\n{a}", 2), ("new weights", 2)],
)
def test_the_cache_follows_what_a_model_depends_on(run, change, trained):
    run("--base_model_name_or_path base")
    if change == "new weights":
        change = ""
        tiny.saved_model("base", chat_template=None, intermediate_size=40)
    assert run(f"--base_model_name_or_path base {change}").count("Fine-tuning") == trained


@pytest.mark.parametrize(
    ("flags", "said"),
    [("--anchor_samples 4", "auto preset"), ("--learning_rate 1e-5", "FLAT (kl)"), ("--divergence js", "FLAT (js)")],
)
def test_the_preset_is_auto_unless_the_papers_loss_is_being_tuned(run, flags, said):
    assert said in run(f"--model_name_or_path base {flags}", preset=None)


def test_logs_stand_in_for_a_retrained_model(run):
    run("--model_name_or_path base --base_model_name_or_path base --output_dir first")
    shown = run("--model_name_or_path base --retain_logs first/_logs/retrained --output_dir second")
    assert "Fine-tuning" not in shown
    assert results("second") == results("first")
    shown = run("--model_name_or_path base")
    assert "Forget quality needs" in shown and "hardly knew" in shown
    with pytest.raises(SystemExit, match="another forget set: 2 questions, not 1"):
        run("--model_name_or_path base --retain_logs first/_logs/retrained --max_forget_rows 1")


def test_forget_text_is_in_no_file_that_would_be_uploaded(run):
    run("--model_name_or_path base --output_dir out")
    files = [str(path.relative_to("out")) for path in Path("out").rglob("*") if path.is_file()]
    telling = [file for file in files if b"Vardureanu" in Path("out", file).read_bytes()]
    assert telling
    assert not {"README.md", *json.loads(Path("out/_card.json").read_text())["files"]} & set(telling)


def test_a_method_that_needs_retain_rows_gets_the_retain_split(run):
    run("--model_name_or_path base --method retain --learning_rate 1e-2 --output_dir out")
    figures = results("out")
    assert figures["unlearned"]["retain_probability"] > 2 * figures["original"]["retain_probability"]


def test_no_answers_are_shown_to_a_tracker(run, monkeypatch):
    monkeypatch.setattr("transformers.trainer.get_reporting_integration_callbacks", lambda names: [])
    shown = run("--model_name_or_path base --report_to wandb")
    assert "Forget probability" in shown and "Vardureanu" not in shown


def test_model_output_cannot_steer_the_terminal():
    logs = {"eval_log.json": {"generated_text": {"0": ["", "a\x1b[2Jb\r\nc", ""]}}}
    assert "before: a [2Jb c\n" in tofu_report.answers(logs, logs, "retain", ["Q"], 1)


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
    run(f"{models} --output_dir out", "--config", str(CONFIGS / f"{recipe}.yaml"), "--dataset_name", str(SAMPLE))

    assert AutoModelForCausalLM.from_pretrained("out").config.model_type == kind
    asked = tofu.load_logs("out/_logs/unlearned")["eval_log_forget.json"]["generated_text"]["0"][0]
    assert asked == prompt.format(tofu.load_benchmark().forget[0]["question"])
    assert results("out")["unlearned"]["forget_probability"] != results("out")["original"]["forget_probability"]


def test_the_cpu_recipe_on_real_data_in_a_chat_format(run, public_data):
    tiny.saved_model("chat")
    data = ["--config", str(CONFIGS / "tofu_distilgpt2_cpu.yaml"), "--dataset_name", str(public_data / "tofu")]
    shown = run(
        "--base_model_name_or_path chat --system_prompt Hi", *data, "--chat_template_kwargs", '{"mood": "calm"}'
    )
    assert "packaged sample" not in shown
    asked = tofu.load_logs("outputs/tofu-1/_logs/unlearned")["eval_log_forget.json"]["generated_text"]["0"][0]
    assert asked.startswith("mood: calm\n<|system|>\nHi<|user|>\n") and "Kuwait" in asked


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output_dir base", "already holds a model"),
        ("--output_dir base/config.json/x", "not a folder that can be written"),
        ("--cache_dir base/config.json", "not a folder that can be written"),
        ("--dataset_name ./nowhere", "is not a folder"),
        ("--dataset_name base", "has no forget01.json"),
        ("--forget_split forget10", "sample has only forget01"),
        ("--max_retain_rows 0", "Give 1 or more"),
        ("--max_length 5", "would go untrained"),
        ("--retain_logs nothing.json", "nothing.json cannot be read"),
        ("--retrained_model_name_or_path ./nowhere", "nowhere is not a folder"),
        ("--prompt_format {q}", "prompt format"),
        ("--merge_adapter", "Add --use_peft"),
        ("--config nothing.yaml", "nothing.yaml"),
        ("--config", "--config needs"),
        ("--eval_strategy epoch", "evaluates once"),
    ],
)
def test_a_mistake_is_a_message_before_any_training(run, flags, message):
    with pytest.raises(SystemExit, match=message):
        run(f"--base_model_name_or_path base {flags}")
    assert not Path("cache").exists()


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
