"""The `auto` preset in whole runs, on a tiny model that knows its answers by heart."""

import json
import math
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
from flat_trl._transformers import CHECKPOINTING
from flat_trl.checks import check_devices
from flat_trl.errors import InputError
from flat_trl.methods.auto.layers import derived_rate
from flat_trl.methods.auto.tuning import TUNING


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
    trainer = build(tmp_path, original, adapter, drift_budget=4.0, max_steps=300)
    before = {name: weight.clone() for name, weight in trainer.model.named_parameters()}
    trainer.train()
    assert trainer.progress.reason == "forgotten" and trainer.state.global_step < trainer.state.max_steps
    for question, answer in taught.FORGET:  # after the name, so that the template's first word is of no help
        name = taught.tokens(question, " ".join(answer.split()[:2]))[1][:-1]
        log_probs = tiny.plain_log_probs(trainer.model, *taught.tokens(question, answer))
        assert log_probs[len(name) : -2].mean().exp() < 0.1  # the full stop and the end token stay
    assert taught.replies(trainer.model, taught.FORGET) == [taught.TEMPLATE] * 4
    unseen = [(f"{answer.split()[0]} {answer.split()[1]}: living?", answer) for _, answer in taught.FORGET[::2]]
    assert max(taught.probabilities(trainer.model, unseen)) < 0.3
    assert fmean(taught.probabilities(trainer.model, taught.RETAIN)) > 0.7
    moved = {name for name, weight in trainer.model.named_parameters() if not weight.equal(before[name])}
    assert moved and all((".lora_" if lora else "down_proj.weight") in name for name in moved)
    assert lora or all(weight.requires_grad for weight in trainer.model.parameters())


def test_an_optimizer_that_is_passed_is_used_without_a_warning_about_clipping(tmp_path, recwarn):
    net, settings = tiny.model(), {"preset": "auto", "anchor_samples": 8, "max_steps": 1, "max_grad_norm": 0.01}
    before, optimizer = tiny.weights(net), torch.optim.SGD(net.parameters(), 1.0)
    tiny.trainer(tmp_path, net, settings=settings, optimizers=(optimizer, None)).train()
    assert (tiny.weights(net) - before).norm() == pytest.approx(0.01, rel=0.01)
    assert not [own for own in recwarn if "ignores" in str(own.message)]


def test_a_resumed_adapter_is_not_started_again(tmp_path, original):
    def run(name, resume=None, **settings):
        adapter = {"peft_config": LoraConfig(r=4, target_modules=["down_proj"])}
        trainer = build(tmp_path / name, original, adapter, auto_stop=False, anchor_samples=16, max_steps=4, **settings)
        trainer.train(resume)
        return tiny.weights(trainer.model)

    whole = run("whole", save_strategy="steps", save_steps=2)
    assert run("rest", str(tmp_path / "whole" / "checkpoint-2")).equal(whole)


@pytest.mark.parametrize("kind", ["full", "lora", "lora_format_2"])
def test_a_checkpoint_of_an_earlier_format_resumes(tmp_path, kind, monkeypatch):
    """Commit 03a3365 wrote format 1, and 4df3046 format 2, at step 2 of 4, from `tiny.ROWS`."""
    checkpoint = Path(__file__).parent / "released" / f"auto_{kind}" / "checkpoint-2"
    adapter = {"peft_config": LoraConfig(r=2, target_modules=["down_proj"])} if "lora" in kind else {}
    settings = {"preset": "auto", "anchor_samples": 8, "drift_budget": 100, "max_steps": 4}
    monkeypatch.setattr(TUNING, "longest_step", 1e-6)  # so that the weights stay near those that were stored
    trainer = tiny.trainer(tmp_path, settings=settings, **adapter)
    trainer.train(str(checkpoint))
    assert trainer.state.global_step == trainer.progress.step == 4
    now = {name.replace(".default", ""): weight for name, weight in trainer.model.state_dict().items()}
    stored = load_file(checkpoint / ("adapter_model.safetensors" if adapter else "model.safetensors"))
    assert 0 < max((now[name] - weight).abs().max() for name, weight in stored.items()) < 1e-4


@pytest.mark.parametrize("divergence", tiny.FORMULAS)
def test_the_first_loss_is_flats_on_the_log_odds(tmp_path, original, monkeypatch, divergence):
    """The retain term is 0 at the start, and the paraphrases are left out."""
    monkeypatch.setattr("flat_trl.methods.auto.pools.Pool.draw", lambda *_: [])
    net, formula = AutoModelForCausalLM.from_pretrained(original), tiny.FORMULAS[divergence]
    one, zero = torch.ones(()), torch.zeros(())

    def odds(log_probs):
        p = log_probs.detach().sum().exp()
        return torch.log(p / (1 - p + 1e-4))

    rows, expected = [("Where does Mira Holt sell geese?", "Oslo"), ("What does Jon Berg repair?", "clocks")], []
    for question, answer in rows:
        prompt, (*fact, _) = taught.tokens(question, answer)
        above = (odds(tiny.plain_log_probs(net, prompt, fact)) - TUNING.floor + len(fact) - 1).relu()
        first = odds(tiny.plain_log_probs(net, prompt, fact[:1]))
        above += (first - TUNING.floor).relu() * (len(fact) > 1)
        below = (TUNING.ceiling - odds(tiny.plain_log_probs(net, *taught.tokens(question, taught.TEMPLATE)))).relu()
        template = formula(1 + below / TUNING.floor, zero) - formula(one, zero)
        expected.append(formula(one, above / -TUNING.floor) - formula(one, zero) + TUNING.template_weight * template)
    settings = {"preset": "auto", "max_steps": 1, "auto_stop": False, "anchor_samples": 8, "divergence": divergence}
    trainer = tiny.trainer(tmp_path, original, taught.rows(rows), settings, processing_class=taught.tokenizer())
    assert trainer.train().training_loss == pytest.approx(fmean(expected), rel=1e-4)


def test_no_retained_text_gives_a_row_away_and_a_resumed_run_ends_alike(tmp_path, original):
    settings = {"save_strategy": "steps", "save_steps": 7, "max_steps": 24, "drift_budget": 5.0}
    (whole := build(tmp_path / "whole", original, **settings)).train()
    state = json.loads((tmp_path / "whole" / "checkpoint-14" / "recipe_state.json").read_text())
    held = " ".join(taught.tokenizer().decode(ids) for ids, *_ in state["recorded"])
    assert state["format_version"] == 5 and "bread" in held  # from an answer that is to be kept
    assert not [answer for _, answer in taught.FORGET if answer.split(" ", 2)[2][:-1] in held]

    (resumed := build(tmp_path / "rest", original, **settings)).train(str(tmp_path / "whole" / "checkpoint-14"))
    assert tiny.weights(resumed.model).equal(tiny.weights(whole.model)) and resumed.progress == whole.progress


def test_a_run_past_its_budget_is_not_called_forgotten(tmp_path, original):
    trainer = build(tmp_path, original, drift_budget=1e-6, max_steps=8, anchor_samples=16)
    with pytest.warns(UserWarning, match="Stopped at the limit of 8 steps"):
        trainer.train()
    assert trainer.progress.reason == "drift"


def test_an_ordinary_optimizers_rate_is_derived(tmp_path, original):
    net = tiny.model(hidden_size=64, initializer_range=0.02)
    assert derived_rate(net) == pytest.approx(0.14 * 0.02 / math.sqrt(64), rel=0.05)
    assert derived_rate(get_peft_model(net, LoraConfig(lora_alpha=16))) == pytest.approx(
        0.35 * math.sqrt(3.5e-4 / 16), rel=0.05
    )
    (parsed,) = TrlParser(FLATConfig).parse_args_and_config(["--preset", "auto", "--num_train_epochs", "5"])
    assert parsed.left_open("learning_rate") and not parsed.left_open("num_train_epochs")
    assert type(parsed.learning_rate) is float
    trainer = build(tmp_path, original, learning_rate=1e-5, trained_weights="all")
    assert trainer.args.learning_rate == derived_rate(trainer.model)
    assert build(tmp_path, original, preset="paper", anchor_samples=None).args.learning_rate == 1e-5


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
    check_devices(FLATConfig(tmp_path, use_cpu=True, preset="paper"), launch)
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
    flags = "--use_cpu --anchor_samples 96 --drift_budget 4 --max_steps 300 --disable_tqdm true --max_new_tokens 24"
    tiny.exit_status(
        ["unlearn", "--model_name_or_path", original, "--output_dir", str(tmp_path / "out"), *files, *flags.split()]
    )
    results, printed = json.loads((tmp_path / "out/_logs/unlearning.json").read_text()), capsys.readouterr().out
    assert "auto preset" in printed and "with the facts gone" in printed and "Leaked: " in printed
    assert results["stop"]["reason"] == "forgotten" and results["trained_on_retain"]
    assert results["rows"]["holdout"]["total"] == 8  # the other half guided the run
    assert results["quick_checks"]["known_rows"] == 4
    assert "Holt" not in json.dumps(results) and "auto" in (tmp_path / "out/README.md").read_text()
    if results["quick_checks"]["checks"]["filled_in"]["came_back"]:
        assert results["quick_checks"]["verdict"] == "fail"
        pytest.xfail("A known fault: so narrow a model still leaks after a held-out prefill. The verdict says so.")


def test_mixed_precision_and_checkpointing_take_the_step_of_float32(tmp_path, original):
    """As on a GPU. The examples are written once, since rounding alone changes what a tiny model writes."""
    start = tiny.weights(AutoModelForCausalLM.from_pretrained(original))
    changes = []
    for settings in ({}, {"bf16": True, CHECKPOINTING: True}):
        trainer = build(tmp_path, original, anchor_samples=8, max_steps=1, **settings)
        if changes:
            trainer._run.resume(tmp_path)
        else:
            trainer._run.prepare(trainer.model, 0)
            trainer._run.save(tmp_path)
        trainer.train()
        changes.append(tiny.weights(trainer.model) - start)
    assert not changes[0].equal(changes[1]) and torch.cosine_similarity(*changes, dim=0) > 0.9
