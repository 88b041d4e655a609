"""What was written against commit 03a3365, or stored by it, still works. `released/write.py` made the files."""

import importlib
import inspect
import json
import shutil
from pathlib import Path

import loopback_hub
import pytest
import torch
from released import write
from safetensors.torch import load_file

from flat_trl.cli import main
from flat_trl.data import load_forget_dataset
from flat_trl.publishing.record import Record

RELEASED = Path(__file__).parent / "released"


@pytest.fixture
def copy(tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path / "copy")
    monkeypatch.chdir(tmp_path / "copy")
    with loopback_hub.serving(tmp_path / "home") as hub:
        hub.add("team/base", Path("base"))
        yield


def read(file):
    return json.loads(Path(file).read_text())


@pytest.mark.parametrize(("name", "parameters"), read(RELEASED / "names.json").items())
def test_a_name_keeps_its_parameters_in_their_order(name, parameters):
    module, _, attribute = name.rpartition(".")
    every = inspect.signature(getattr(importlib.import_module(module), attribute)).parameters
    now = [key for key, own in every.items() if key in parameters.split() or own.kind != own.KEYWORD_ONLY]
    assert now[: len(parameters.split())] == parameters.split()


@pytest.mark.parametrize(("command", "flags"), read(RELEASED / "flags.json").items(), ids=lambda text: text[:20])
def test_a_command_keeps_its_flags(command, flags):
    assert not set(flags.split()) - set(write.flags(command, "--help-all"))


@pytest.mark.parametrize("name", write.RUNS)
def test_a_checkpoint_resumes_to_the_same_weights(copy, name):
    trainer = write.trainer(name, "out", "base")
    trainer.train(f"{name}/checkpoint-2")
    now = {key.replace(".default", ""): weight for key, weight in trainer.model.state_dict().items()}
    for key, weight in load_file(f"{name}/final.safetensors").items():
        torch.testing.assert_close(now[key], weight, atol=1e-4, rtol=0)
    assert Record.load(Path(name, "checkpoint-2")).unfinished_step == 2


def test_a_comparison_continues_with_one_more_method(copy):
    stored = read("comparison/comparison.json")["models"]
    main([*write.COMPARE.split(), "--methods", "flat", "ga"])
    models = read("comparison/comparison.json")["models"]
    assert models.pop("ga")["point"]["forget"] < stored["original"]["point"]["forget"]
    assert models == stored


def test_logs_stand_in_for_a_model_and_the_results_are_the_same(copy):
    main(f"evaluate {write.TOFU} --retrained_logs evaluation/_logs/model.json --output_dir again".split())
    now, stored = (read(f"{folder}/results.json")["results"]["model"] for folder in ("again", "evaluation"))
    assert now["forget_quality"] == 1
    assert now == pytest.approx({**stored, "forget_quality": 1}, rel=1e-4)


def test_a_template_file_is_read_whole_and_a_seed_gives_the_same_templates(copy):
    rows = [json.loads(line) for line in Path("templates.jsonl").read_text().splitlines()]
    assert load_forget_dataset("templates.jsonl").select_columns(list(rows[0])).to_list() == rows
    main(["templates", "forget.csv", "again.jsonl"])
    assert Path("again.jsonl").read_text() == Path("templates.jsonl").read_text()
