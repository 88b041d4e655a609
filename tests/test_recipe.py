"""The `auto` preset in whole runs, on a tiny model that knows its answers by heart."""

import json
import math
from statistics import fmean
from types import SimpleNamespace

import pytest
import taught
import tiny
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM
from trl import TrlParser

from flat_trl import FLATConfig
from flat_trl.checks import check_devices
from flat_trl.cli import main
from flat_trl.errors import InputError
from flat_trl.recipe import directions
from flat_trl.recipe.layers import derived_rate


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return taught.save(taught.model(taught.FORGET + taught.RETAIN), tmp_path_factory.mktemp("original"))


def build(folder, original, arguments=None, **settings):
    settings = {"preset": "auto", "anchor_samples": 96, **settings}
    rows = taught.rows(taught.FORGET)
    return tiny.trainer(folder, original, rows, settings, processing_class=taught.tokenizer(), **(arguments or {}))


@pytest.mark.parametrize("lora", [False, True])
def test_it_stops_by_itself_says_the_template_and_keeps_the_rest(tmp_path, original, lora):
    adapter = {"peft_config": LoraConfig(r=16, lora_alpha=32, target_modules="all-linear")} if lora else {}
    trainer = build(tmp_path, original, adapter, drift_budget=2.0)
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


def test_a_new_adapter_is_aimed_once_and_then_only_its_second_half_learns(tmp_path, original):
    def run(name, resume=None, **settings):
        adapter = {"peft_config": LoraConfig(r=4, target_modules=["down_proj"])}
        trainer = build(tmp_path / name, original, adapter, auto_stop=False, learning_rate=1e-3, **settings)
        trainer.train(resume)
        weights = dict(trainer.model.named_parameters())
        return [torch.cat([own for key, own in weights.items() if half in key]) for half in ("lora_A", "lora_B")]

    first, _ = run("one", max_steps=1)
    whole = run("whole", max_steps=4, save_strategy="steps", save_steps=2)
    resumed = run("rest", str(tmp_path / "whole" / "checkpoint-2"), max_steps=4)
    assert first.norm(dim=1).tolist() == pytest.approx([4.0] * 8)
    assert whole[0].equal(first) and whole[1].any()
    assert resumed[0].equal(first) and resumed[1].equal(whole[1])


def test_the_first_loss_is_its_formula(tmp_path, original):
    sets = {"holdout_dataset": taught.rows(taught.HOLDOUT, "completion")}
    net = AutoModelForCausalLM.from_pretrained(original)

    def log_probs(question, answer):
        return tiny.plain_log_probs(net, *taught.tokens(question, answer)).detach()

    floor = torch.cat([log_probs(*pair) for pair in taught.HOLDOUT]).quantile(0.08)
    expected = []
    for question, answer in taught.FORGET:
        words = [taught.tokenizer().decode(token).strip() for token in taught.tokens(question, answer)[1]]
        facts = [word in answer.split(" ", 2)[2] and word not in (".", "under", "against", "beside") for word in words]
        p = log_probs(question, answer)[facts].exp()
        push = (torch.log(p / (1 - p + 1e-4)) - floor).mean()
        expected.append(0.2 * push - log_probs(question, taught.TEMPLATE).mean())
    loss = build(tmp_path, original, sets, max_steps=1, auto_stop=False).train().training_loss
    assert loss == pytest.approx(fmean(expected), rel=1e-4)


def test_no_anchor_holds_a_word_to_forget_and_a_resumed_run_ends_alike(tmp_path, original, monkeypatch):
    anchors, find = [], directions.find
    monkeypatch.setattr(directions, "find", lambda own, texts, *rest: anchors.extend(texts) or find(own, texts, *rest))
    settings = {"save_strategy": "steps", "save_steps": 7, "max_steps": 24, "drift_budget": 5.0}
    with pytest.warns(UserWarning, match="limit of 24 steps"):
        (whole := build(tmp_path / "whole", original, **settings)).train()
    state = json.loads((tmp_path / "whole" / "checkpoint-14" / "recipe_state.json").read_text())
    held = " ".join(taught.tokenizer().decode(text.ids) for text in anchors)
    assert state["format_version"] == 1 and "bread" in held  # from an answer that is to be kept
    assert not [word for word in ("Mira", "Holt", "Berg", "Oslo", "Prague", "sells violet geese") if word in held]

    with pytest.warns(UserWarning, match="limit"):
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
    main(["unlearn", "--model_name_or_path", original, "--output_dir", str(tmp_path / "out"), *files, *flags.split()])
    results, printed = json.loads((tmp_path / "out/_logs/unlearning.json").read_text()), capsys.readouterr().out
    assert "auto preset" in printed and "every row now looks like" in printed and "First words filled in" in printed
    assert results["stop"]["reason"] == "forgotten" and results["trained_on_retain"]
    assert results["rows"]["holdout"]["total"] == 8  # the other half guided the run
    assert results["quick_checks"]["known_rows"] == 4
    assert results["quick_checks"]["checks"]["filled_in"]["came_back"] == []
    assert "Holt" not in json.dumps(results) and "auto" in (tmp_path / "out/README.md").read_text()
