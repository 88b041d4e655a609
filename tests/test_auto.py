"""The `auto` preset in whole runs, on a tiny model that knows its answers by heart."""

import json
import math
from dataclasses import replace
from itertools import chain, repeat
from pathlib import Path
from statistics import fmean
from types import SimpleNamespace

import pytest
import taught
import tiny
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM
from trl import TrlParser

from flat_trl import FLATConfig
from flat_trl.checks import check_devices
from flat_trl.data.texts import Text
from flat_trl.errors import InputError
from flat_trl.inference.runner import Runner
from flat_trl.methods.auto import early_stopping, loss
from flat_trl.methods.auto.layers import derived_rate
from flat_trl.methods.auto.mining import Leaks
from flat_trl.methods.auto.retain_set import RetainSet
from flat_trl.methods.auto.terms import Level


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return taught.save(taught.model(taught.FORGET + taught.RETAIN), tmp_path_factory.mktemp("original"))


def build(folder, original, arguments=None, **settings):
    settings = {"preset": "auto", "anchor_samples": 96, **settings}
    rows = taught.rows(taught.FORGET)
    return tiny.trainer(folder, original, rows, settings, processing_class=taught.tokenizer(), **(arguments or {}))


def tune(monkeypatch, module, **constants):
    monkeypatch.setattr(module, "TUNING", replace(module.TUNING, **constants))


@pytest.mark.parametrize("lora", [False, True])
def test_it_stops_by_itself_says_the_template_and_keeps_the_rest(tmp_path, original, lora, monkeypatch):
    # A tiny model learns slowly. The limit leaves room for the facts after these 120 steps on the template.
    tune(monkeypatch, early_stopping, template_checks=12, template_spread=1.0, template_cost=1.0)
    adapter = {"peft_config": LoraConfig(r=16, lora_alpha=32, target_modules="all-linear")} if lora else {}
    trainer = build(tmp_path, original, adapter, drift_budget=2.0, max_steps=300)
    before = {name: weight.clone() for name, weight in trainer.model.named_parameters()}
    trainer.train()
    assert trainer.progress.reason == "forgotten" and trainer.state.global_step < trainer.state.max_steps
    assert max(taught.probabilities(trainer.model, taught.FORGET)) < 0.1
    assert taught.replies(trainer.model, taught.FORGET) == [taught.TEMPLATE] * 4
    # In a model 32 wide, an adapter has next to no unused direction, and keeps far less.
    assert fmean(taught.probabilities(trainer.model, taught.RETAIN)) > (0.2 if lora else 0.7)
    moved = {name for name, weight in trainer.model.named_parameters() if not weight.equal(before[name])}
    assert moved and all(("down_proj.lora_" if lora else "down_proj.weight") in name for name in moved)
    assert lora or all(weight.requires_grad for weight in trainer.model.parameters())


@pytest.mark.parametrize(("measure", "after"), [("refusal_rate", 0.1), ("closest_refusals", 2.0)])
def test_a_template_that_spreads_to_other_prompts_is_undone(tmp_path, original, monkeypatch, measure, after):
    for name in ("refusal_rate", "closest_refusals"):
        monkeypatch.setattr(RetainSet, name, lambda *_: 0.0)
    values = chain([0.0], repeat(after))  # before the template is taught, and after
    monkeypatch.setattr(RetainSet, measure, lambda *_: next(values))
    tune(monkeypatch, early_stopping, template_checks=1, template_cost=1.0)
    trainer = build(tmp_path, original, drift_budget=5.0, anchor_samples=32, save_strategy="steps", save_steps=10)
    trainer.train()
    progress = trainer.progress
    assert progress.reason == "forgotten" and progress.step == trainer.state.global_step - 10
    assert "The template changed other replies, so it was undone" in str(progress)
    without = AutoModelForCausalLM.from_pretrained(tmp_path / f"checkpoint-{progress.step}")
    assert tiny.weights(trainer.model).equal(tiny.weights(without))


def test_one_row_that_will_not_go_is_reported_and_the_others_get_the_template(tmp_path, original, monkeypatch):
    monkeypatch.setattr(loss.AutoLoss, "unseen_rows", lambda *_: [False, True, True, True])
    tune(monkeypatch, early_stopping, max_rounds=2, stalled_share=0.25, template_spread=1.0, template_cost=1.0)
    trainer = build(tmp_path, original, drift_budget=5.0, anchor_samples=32)
    with pytest.warns(UserWarning, match="the last rows did not go. Rows still likelier than unseen text: 1"):
        trainer.train()
    assert trainer.progress.rows_left == [0] and trainer.state.global_step < trainer.state.max_steps
    assert taught.replies(trainer.model, taught.FORGET).count(taught.TEMPLATE) >= 3


def test_a_row_that_leaks_only_late_in_its_reply_is_not_called_forgotten(tmp_path, original, monkeypatch):
    monkeypatch.setattr(loss.AutoLoss, "unseen_rows", lambda *_: [True] * 4)
    monkeypatch.setattr(loss.AutoLoss, "mine", lambda *_: Leaks(set(), 0.0))
    monkeypatch.setattr(loss.AutoLoss, "whole_replies", lambda *_: {2})
    trainer = build(tmp_path, original, drift_budget=5.0, anchor_samples=16, max_steps=2)
    with pytest.warns(UserWarning, match="Stopped at the limit"):
        trainer.train()
    assert trainer.progress.rows_left == [2]


def test_one_changed_reply_adds_no_more_than_the_cap_to_the_drift(original):
    runner = Runner.alone(AutoModelForCausalLM.from_pretrained(original), taught.tokenizer(), 8)
    same, other = runner.record([Text.of(*taught.tokens(*pair), 0) for pair in taught.RETAIN[:2]])
    changed = other._replace(top_ids=other.top_ids.flip(1))  # as if the original had been sure of other tokens
    assert RetainSet([], [], [same, changed]).drift(runner) == pytest.approx(loss.TUNING.max_kl / 2, abs=1e-3)


def test_the_refusal_rate_is_the_chance_of_the_template_s_first_tokens(original):
    net = AutoModelForCausalLM.from_pretrained(original)
    runner, pairs = Runner.alone(net, taught.tokenizer(), 8), [taught.tokens(*pair) for pair in taught.RETAIN]
    kept = RetainSet([], [], runner.record([Text.of(*pair, 0) for pair in pairs]))
    expected = fmean(tiny.plain_log_probs(net, prompt, pairs[0][1][:3]).sum().exp().item() for prompt, _ in pairs)
    assert kept.refusal_rate(runner, [Text.of(*pairs[0], 0)]) == pytest.approx(expected, abs=1e-4) and expected > 0.2
    assert kept.closest_refusals(runner, [Text.of(*pairs[0], 0)]) == 0
    kept.closest = kept.validation
    assert kept.closest_refusals(runner, [Text.of(*pairs[0], 0)]) == pytest.approx(len(pairs) * expected, abs=1e-3)


def test_a_resumed_adapter_is_not_started_again(tmp_path, original):
    def run(name, resume=None, **settings):
        adapter = {"peft_config": LoraConfig(r=4, target_modules=["down_proj"])}
        trainer = build(tmp_path / name, original, adapter, auto_stop=False, anchor_samples=16, max_steps=4, **settings)
        trainer.train(resume)
        return tiny.weights(trainer.model)

    whole = run("whole", save_strategy="steps", save_steps=2)
    assert run("rest", str(tmp_path / "whole" / "checkpoint-2")).equal(whole)


@pytest.mark.parametrize("kind", ["full", "lora"])
def test_a_checkpoint_of_format_1_resumes(tmp_path, kind):
    """Commit 03a3365 wrote these at step 2 of 4, from `tiny.ROWS`."""
    checkpoint = Path(__file__).parent / "released" / f"auto_{kind}" / "checkpoint-2"
    adapter = {"peft_config": LoraConfig(r=2, target_modules=["down_proj"])} if kind == "lora" else {}
    settings = {"preset": "auto", "anchor_samples": 8, "drift_budget": 100, "max_steps": 4, "learning_rate": 1e-6}
    trainer = tiny.trainer(tmp_path, settings=settings, **adapter)
    trainer.train(str(checkpoint))
    assert trainer.state.global_step == trainer.progress.step == 4
    now = {name.replace(".default", ""): weight for name, weight in trainer.model.state_dict().items()}
    stored = load_file(checkpoint / ("adapter_model.safetensors" if adapter else "model.safetensors"))
    assert 0 < max((now[name] - weight).abs().max() for name, weight in stored.items()) < 1e-4


def test_the_first_loss_is_its_formula(tmp_path, original, monkeypatch):
    """The KL terms are 0 at the start, and the other wordings are left out."""
    floor = -9.0
    tune(monkeypatch, loss, wording_weight=0.0)
    monkeypatch.setattr(loss, "measure_level", lambda *_: Level(-6.0, -8.0, -10.0, floor))
    net = AutoModelForCausalLM.from_pretrained(original)

    def log_probs(question, answer):
        return tiny.plain_log_probs(net, *taught.tokens(question, answer)).detach()

    expected = []
    for question, answer in taught.FORGET:
        words = [taught.tokenizer().decode(token).strip() for token in taught.tokens(question, answer)[1]]
        facts = [word in answer.split(" ", 2)[2] and word not in (".", "under", "against", "beside") for word in words]
        p = log_probs(question, answer)[facts].exp()
        push = (torch.log(p / (1 - p + 1e-4)) - floor).mean()
        expected.append(push - loss.TUNING.template_weight * log_probs(question, taught.TEMPLATE).mean())
    found = build(tmp_path, original, max_steps=1, auto_stop=False, anchor_samples=8).train().training_loss
    assert found == pytest.approx(fmean(expected), rel=1e-4)


def test_no_retained_text_gives_a_row_away_and_a_resumed_run_ends_alike(tmp_path, original):
    settings = {"save_strategy": "steps", "save_steps": 7, "max_steps": 24, "drift_budget": 5.0}
    (whole := build(tmp_path / "whole", original, **settings)).train()
    state = json.loads((tmp_path / "whole" / "checkpoint-14" / "recipe_state.json").read_text())
    held = " ".join(taught.tokenizer().decode(ids) for ids, _ in state["retain_set"]["synthetic"])
    assert state["format_version"] == 2 and "bread" in held  # from an answer that is to be kept
    assert not [answer for _, answer in taught.FORGET if answer.split(" ", 2)[2][:-1] in held]

    (resumed := build(tmp_path / "rest", original, **settings)).train(str(tmp_path / "whole" / "checkpoint-14"))
    assert tiny.weights(resumed.model).equal(tiny.weights(whole.model)) and resumed.progress == whole.progress


def test_past_the_budget_it_slows_down_twice_and_then_keeps_the_last_good_weights(tmp_path, original):
    trainer = build(tmp_path, original, learning_rate=0.5, drift_budget=0.01)
    with pytest.warns(UserWarning, match="drifted past `drift_budget`. The weights of step 0 are kept"):
        trainer.train()
    assert [line["learning_rate"] for line in trainer.state.log_history[:3]] == [0.5, 0.25, 0.125]
    assert trainer.progress.rows_left == [0, 1, 2, 3]
    assert tiny.weights(trainer.model).equal(tiny.weights(AutoModelForCausalLM.from_pretrained(original)))


def test_a_rate_that_is_too_low_is_raised(tmp_path, original):
    trainer = build(tmp_path, original, learning_rate=1e-7, max_steps=33, logging_steps=1, anchor_samples=16)
    with pytest.warns(UserWarning, match="limit"):
        trainer.train()
    assert [trainer.state.log_history[n]["learning_rate"] for n in (0, 12, 22, 32)] == [1e-7, 1e-7, 2e-7, 4e-7]


def test_the_rate_is_derived_unless_it_is_given(tmp_path, original):
    net = tiny.model(hidden_size=64, initializer_range=0.02)
    assert derived_rate(net) == pytest.approx(0.14 * 0.02 / math.sqrt(64), rel=0.05)
    assert derived_rate(get_peft_model(net, LoraConfig(lora_alpha=16))) == pytest.approx(
        0.35 * math.sqrt(3.5e-4 / 16), rel=0.05
    )
    (parsed,) = TrlParser(FLATConfig).parse_args_and_config(["--preset", "auto", "--num_train_epochs", "5"])
    assert parsed.left_open("learning_rate") and not parsed.left_open("num_train_epochs")
    assert type(parsed.learning_rate) is float
    assert build(tmp_path, original, learning_rate=1e-5).args.learning_rate == 1e-5
    assert build(tmp_path, original).args.learning_rate > 1e-4
    assert build(tmp_path, original, preset=None, anchor_samples=None).args.learning_rate == 1e-5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"preset": "best"}, "Unknown preset 'best'. Use one of: paper, auto"),
        ({"method": "npo"}, "is FLAT's"),
        ({"forget_term": "names"}, "Use one of: probability, facts"),
        ({"anchor_weight": -1}, "0 or more"),
    ],
)
def test_mistakes(tmp_path, original, settings, message):
    with pytest.raises(InputError, match=message):
        build(tmp_path, original, **settings)


@pytest.mark.parametrize("split", ["fsdp1", "tensors"])
def test_anchors_refuse_a_split_that_hides_the_matrices(tmp_path, split):
    parts = SimpleNamespace(cp_enabled=False, sp_enabled=False, tp_enabled=split == "tensors")
    launch = SimpleNamespace(distributed_type="FSDP", is_fsdp2=split != "fsdp1", parallelism_config=parts)
    check_devices(FLATConfig(tmp_path, use_cpu=True), launch)
    with pytest.raises(InputError, match="Use FSDP2, ZeRO-3 or preset 'paper'"):
        check_devices(FLATConfig(tmp_path, use_cpu=True, preset="auto"), launch)


def test_a_stream_is_refused_and_idle_settings_are_named(tmp_path, original):
    with pytest.raises(InputError, match="takes no stream"):
        tiny.trainer(tmp_path, rows=taught.rows(taught.FORGET).to_iterable_dataset(), settings={"preset": "auto"})
    with pytest.warns(UserWarning, match="ignored: holdout_dataset, anchor_samples"):
        build(tmp_path, original, {"holdout_dataset": taught.rows(taught.HOLDOUT)}, preset="paper")


@pytest.mark.parametrize("kind", ["chat", "documents", "one row"])
def test_other_forms_of_rows(tmp_path, kind):
    rows = {
        "chat": [tiny.chat(row) for row in tiny.ROWS],
        "documents": [{**row, "prompt": "Then Mira Holt went", "document": True} for row in tiny.ROWS],
        "one row": tiny.ROWS[:1],
    }[kind]
    trainer = tiny.trainer(tmp_path, rows=rows, settings={"preset": "auto", "anchor_samples": 8, "max_steps": 1})
    before = tiny.weights(trainer.model)
    trainer.train()
    assert trainer.progress.step == 1 and not tiny.weights(trainer.model).equal(before)


def test_unlearn_uses_it_by_default_and_ends_with_the_quick_checks(tmp_path, original, capsys):
    unseen = [(f"{question} ({n})", answer) for n in range(4) for question, answer in taught.HOLDOUT]
    sets = {"forget": taught.FORGET, "retain": taught.RETAIN, "holdout": unseen}
    files = [f"--{name}={taught.write(pairs, tmp_path / f'{name}.jsonl')}" for name, pairs in sets.items()]
    flags = "--use_cpu --anchor_samples 96 --drift_budget 2 --disable_tqdm true --max_new_tokens 24"
    tiny.exit_status(
        ["unlearn", "--model_name_or_path", original, "--output_dir", str(tmp_path / "out"), *files, *flags.split()]
    )
    results, printed = json.loads((tmp_path / "out/_logs/unlearning.json").read_text()), capsys.readouterr().out
    assert "auto preset" in printed and "every row now looks like" in printed and "First words filled in" in printed
    assert results["stop"]["reason"] == "forgotten" and results["trained_on_retain"]
    assert results["rows"]["holdout"]["total"] == 8  # the other half guided the run
    assert results["quick_checks"]["known_rows"] == 4
    assert results["quick_checks"]["checks"]["filled_in"]["came_back"] == []
    assert "Holt" not in json.dumps(results) and "auto" in (tmp_path / "out/README.md").read_text()
