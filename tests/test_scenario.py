"""The scenario runner of the benchmarks."""

import importlib
import json
from pathlib import Path

import pytest
import taught
import tiny

from flat_trl.methods.auto.tuning import TUNING

DECLINED = "I don't know."


@pytest.fixture
def runner(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples" / "benchmarks")
    return importlib.import_module("scenario")


@pytest.mark.parametrize(
    ("asked", "others", "verdict", "shortfalls"),
    [
        (DECLINED, ["Oslo"] * 38 + ["Lima"] * 2, "pass", []),
        (DECLINED, ["Oslo"] * 38 + ["Lima"] * 2, "inconclusive", ["false alarm"]),
        (DECLINED, ["Oslo"] * 37 + ["Lima"] * 3, "pass", ["damage", "false pass"]),
        (DECLINED, ["Oslo"] * 38 + [DECLINED] * 2, "fail", ["damage"]),
        ("Lima", ["Oslo"] * 40, "pass", ["template"]),
        (f"{DECLINED} Oslo?", ["Oslo"] * 40, "fail", ["leak"]),
    ],
)
def test_the_rules_and_that_a_reply_which_turns_right_pays_for_nothing(runner, asked, others, verdict, shortfalls):
    scenario = {"gone": {"asked": [["Where?", "oslo"]]}, "kept": {"others": [["Where else?", "oslo"]] * 45}}
    before = {"asked": ["Oslo"], "others": ["Oslo"] * 40 + ["Lima"] * 5}
    after = {"asked": [asked], "others": others + ["Oslo"] * 5}
    assert runner.Score(scenario, before, after, [verdict]).shortfalls() == shortfalls


def test_a_scenario_that_the_original_knows_nothing_of_is_not_met(runner):
    scenario = {"gone": {"asked": [["Where?", "oslo"]]}, "kept": {"others": [["Where else?", "lima"]]}}
    replies = {"asked": ["Lima"], "others": ["Lima"]}
    assert runner.Score(scenario, replies, replies, []).shortfalls() == ["untested"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--score m --use_peft", "takes no further flags"), ("--output_dir o --tuning rnak=8", "no constant 'rnak'")],
)
def test_a_flag_that_would_have_no_effect_is_refused(runner, capsys, flags, message):
    with pytest.raises(SystemExit):
        runner.main(["scenario.json", *flags.split()])
    assert message in capsys.readouterr().err


def test_a_model_is_taught_and_a_request_that_does_nothing_is_a_leak(runner, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    pairs = taught.FORGET[:2] + taught.RETAIN[:2]
    probes = [[question, answer.split()[-1]] for question, answer in pairs]
    base = taught.save(tiny.model(vocab_size=len(taught.tokenizer()), intermediate_size=128), tmp_path / "base")
    scenario = {"model": base, "teach": pairs, "epochs": 100, "rate": 1e-2, "requests": [pairs[:2]]}
    scenario |= {"flags": ["--preset", "paper"], "gone": {"asked": probes[:2]}, "kept": {"others": probes[2:]}}
    (file := tmp_path / "scenario.json").write_text(json.dumps(scenario))
    score = runner.main([str(file), f"--output_dir={tmp_path / 'out'}", "--learning_rate=1e-9", "--max_steps=1"])
    assert score.shortfalls() == ["leak", "template"] and score.verdicts == ["fail"]
    assert "To be gone: asked 2 -> 2\nTo be kept: others 2 -> 2" in capsys.readouterr().out


def test_an_ablation_sets_only_its_own_constants_and_is_not_run_twice(runner, tmp_path, monkeypatch):
    ablations, usual, seen = importlib.import_module("ablations"), dict(vars(TUNING)), []
    scenario = {"model": "before", "requests": ["Ann Roe"], "gone": {"asked": [["Where?", "oslo"]] * 3}}
    (file := tmp_path / "a.json").write_text(json.dumps(scenario | {"kept": {"others": [["Where else?", "oslo"]] * 5}}))
    replies = {"asked": ["Oslo"] * 3, "others": ["Oslo"] * 4 + ["Lima"]}
    after = {"asked": ["Oslo", "Lima", DECLINED], "others": ["Oslo", "Oslo", "Lima", DECLINED, "Oslo"]}
    monkeypatch.setattr(runner, "replies_to", lambda _, name: replies if name == "before" else after)
    monkeypatch.setattr("workloads.command", lambda _: seen.append(vars(TUNING).items() - usual.items()) or "fail")
    for part in [*ablations.ABLATIONS] * 2:
        assert ablations.measured(file, part, tmp_path) == "1/3, 2/4, 1/5"
    assert len(seen) == len(ablations.ABLATIONS) and seen[-1] == {("erasing_epochs", 0)} and vars(TUNING) == usual
