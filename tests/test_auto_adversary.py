"""Relearning during a run of the `auto` preset, on a tiny model that knows long answers by heart."""

import json
from dataclasses import replace
from statistics import fmean

import pytest
import taught
import tiny
import torch
from hypothesis import given
from hypothesis import strategies as st
from peft import LoraConfig

from flat_trl.methods.auto import adversary, loss, terms

# Each person's two deeds in one answer, and in either order.
LONG = [
    (question, f"{answer[:-1]} and {taught.PAIRS[n ^ 1][1].split(' ', 2)[2]}")
    for n, (question, answer) in enumerate(taught.PAIRS)
]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return taught.save(taught.teach(taught.model(LONG), LONG, 40), tmp_path_factory.mktemp("original"))


def trained(folder, original, pairs=LONG[:8], resume=None, arguments=None, **settings):
    settings = {"preset": "auto", "anchor_samples": 16, "auto_stop": False, **settings}
    options = {"processing_class": taught.tokenizer(), **(arguments or {})}
    trainer = tiny.trainer(folder, original, taught.rows(pairs), settings, **options)
    trainer.train(resume)
    return trainer.model


@pytest.mark.parametrize(
    ("pairs", "expected"),
    [
        ([*LONG[:2], ("Who is Mira Holt?", LONG[0][1])], [[0, 2], [1]]),
        (taught.FORGET, []),  # short answers
        ([(question, answer) for (question, _), (_, answer) in zip(LONG[:4], LONG[4:8], strict=True)], []),  # unknown
        (LONG[:1], []),  # no other row to relearn from
    ],
)
def test_it_takes_a_request_of_long_answers_that_the_model_has_by_heart(tmp_path, original, pairs, expected):
    trained(tmp_path, original, pairs, max_steps=1, save_strategy="steps", save_steps=1)
    assert json.loads((tmp_path / "checkpoint-1" / "recipe_state.json").read_text())["by_heart"] == expected
    assert (tmp_path / "checkpoint-1" / "recipe_adversary.safetensors").exists() == bool(expected)


@given(st.lists(st.integers(1, 4), min_size=2, max_size=9), st.text(max_size=3))
def test_the_halves_share_no_answer_and_leave_no_row_out(sizes, seed):
    groups = [[10 * group + n for n in range(size)] for group, size in enumerate(sizes)]
    first, second = adversary.halves(groups, seed)
    assert first and second and sorted(first + second) == [row for group in groups for row in group]
    assert {row // 10 for row in first}.isdisjoint(row // 10 for row in second)


def test_the_term_is_the_mean_of_the_facts_log_odds_above_the_floor():
    log_probs = torch.tensor([0.5, 0.9, 1e-6]).log()
    found = terms.fact_excess(log_probs, torch.tensor([True, False, True]))
    assert float(found) == pytest.approx((5.5 + 0) / 2, abs=1e-3)


@pytest.mark.parametrize("lora", [False, True])
def test_a_run_resumes_in_the_midst_of_a_turn_and_leaves_nothing_in_the_model(tmp_path, original, lora):
    def run(name, resume=None):
        adapter = {"peft_config": LoraConfig(r=4, target_modules=["down_proj"])} if lora else {}
        saving = {"save_strategy": "steps", "save_steps": 8, "gradient_checkpointing": True}
        return trained(tmp_path / name, original, LONG[:4], resume, adapter, max_steps=12, **saving)

    whole = run("whole")
    assert tiny.weights(run("rest", str(tmp_path / "whole" / "checkpoint-8"))).equal(tiny.weights(whole))
    assert not any(layer._forward_hooks for layer in whole.modules() if isinstance(layer, torch.nn.Linear))


def test_rows_that_score_like_unseen_text_are_left_alone(tmp_path, original, monkeypatch):
    monkeypatch.setattr(loss, "measure_level", lambda *_: terms.Level(0.0, -8.0, -10.0, -9.0))
    attacked = tiny.weights(trained(tmp_path / "with", original, LONG[:2], max_steps=2))
    monkeypatch.setattr(adversary, "TUNING", replace(adversary.TUNING, adversary_weight=0.0))
    assert attacked.equal(tiny.weights(trained(tmp_path / "without", original, LONG[:2], max_steps=2)))


def test_fine_tuning_on_other_rows_brings_less_back(tmp_path, original, monkeypatch):
    def relearned(name):
        net = trained(tmp_path / name, original, max_steps=40, learning_rate=2e-2)
        return fmean(taught.probabilities(taught.teach(net, LONG[:4], 10, 1e-3), LONG[4:8]))

    hardened = relearned("with")
    monkeypatch.setattr(adversary, "TUNING", replace(adversary.TUNING, adversary_weight=0.0))
    assert hardened < relearned("without") / 2
