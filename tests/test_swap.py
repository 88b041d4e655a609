"""A DPO script with its two names changed: it forgets, keeps the rest, and ends with a verdict."""

import copy
import json
import warnings
from types import SimpleNamespace

import loopback_hub
import numpy as np
import pytest
import taught
import tiny
import torch
from datasets import Dataset, load_dataset
from peft import LoraConfig
from transformers import AutoModelForCausalLM
from trl import DPOConfig

from flat_trl import FLATConfig, FLATTrainer
from flat_trl.discovery import discover
from flat_trl.errors import InputError
from flat_trl.publishing.folder import record_verdict
from flat_trl.publishing.record import Record
from flat_trl.training.optimizer import CompensatedAdamW
from flat_trl.unlearning import unlearn
from flat_trl.verdict.examination import Examination

LEFT_OVER = {"learning_rate": 5e-7, "num_train_epochs": 2, "beta": 0.3, "lr_scheduler_type": "cosine"}
LEFT_OVER |= {"warmup_steps": 100, "optim": "adafactor", "save_strategy": "epoch"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return taught.save(taught.model(taught.FORGET + taught.RETAIN), tmp_path_factory.mktemp("original"))


def idle(folder, original, arguments=None, **settings):
    """A checked run that changes nothing."""
    settings = {"run_checks": True, "learning_rate": 1e-12, "max_steps": 2, **settings}
    rows = taught.rows(taught.FORGET)
    return tiny.trainer(folder, original, rows, settings, processing_class=taught.tokenizer(), **(arguments or {}))


def test_a_scripts_own_pace_is_set_aside_once_and_the_verdict_is_shown(tmp_path, original, caplog):
    args = FLATConfig(str(tmp_path), use_cpu=True, anchor_samples=96, drift_budget=4.0, **LEFT_OVER)
    with pytest.warns(UserWarning, match="sets its own pace") as caught:
        trainer = FLATTrainer(original, args=args, train_dataset=taught.rows(taught.FORGET))
    (message,) = (str(own.message) for own in caught)
    assert all(name in message for name in LEFT_OVER.keys() - {"save_strategy"})
    (tmp_path / "checkpoint-1000").mkdir()  # of the script's last DPO run
    trainer.train()
    assert taught.replies(trainer.model, taught.FORGET) == [taught.TEMPLATE] * 4
    assert min(taught.probabilities(trainer.model, taught.RETAIN)) > 0.5
    assert trainer.verdict["known_rows"] == 4 and trainer.verdict["checks"]["direct"]["came_back"] == []
    assert str(trainer.verdict) in caplog.text and "geese" not in caplog.text
    steps = {int(own.name.partition("-")[2]) for own in tmp_path.glob("checkpoint-*")}
    first, second = ((trainer.progress.erasing_cut or 5) + count for count in (12, 24))  # checks follow the erasing
    assert {first, second, trainer.state.global_step, 1000} <= steps and len(steps) < 12
    assert f"checkpoint-{second}" in caplog.text
    assert json.loads((tmp_path / f"checkpoint-{second}" / "_card.json").read_text())["verdict"] is None
    trainer.save_model()
    assert json.loads((tmp_path / "_card.json").read_text())["verdict"] == trainer.verdict.verdict


def test_a_dpo_config_gets_the_default_too(tmp_path, original):
    args = DPOConfig(str(tmp_path), use_cpu=True, bf16=False)
    assert FLATTrainer(original, args=args, train_dataset=taught.rows(taught.FORGET)).progress is not None


def test_a_model_that_has_not_forgotten_fails_and_is_not_uploaded(tmp_path, original, caplog):
    trainer = idle(tmp_path / "out", original, hub_model_id="me/forgetful")
    trainer.train()
    assert trainer.verdict.findings.leaked() == [0, 1, 2, 3] and "FAIL. The model leaks" in caplog.text
    with loopback_hub.serving(tmp_path / "home") as hub, pytest.raises(InputError, match="failed its checks"):
        trainer.push_to_hub()
    assert not hub.repos and "Verdict: FAIL" in (tmp_path / "out" / "README.md").read_text()


def test_the_checks_leave_training_as_it_is_and_a_resumed_run_asks_the_original(tmp_path, original):
    settings = {"learning_rate": 3e-2, "max_steps": 12, "save_strategy": "steps", "save_steps": 11}
    (plain := idle(tmp_path, original, **settings, run_checks=False)).train()
    (resumed := idle(tmp_path / "rest", original, **settings)).train(str(tmp_path / "checkpoint-11"))
    assert plain.verdict is None and tiny.weights(resumed.model).equal(tiny.weights(plain.model))
    assert max(taught.probabilities(plain.model, taught.FORGET)) < 0.2 and resumed.verdict["known_rows"] == 4


def test_a_fault_in_the_checks_does_not_cost_the_run(tmp_path, original, monkeypatch, caplog):
    monkeypatch.setattr(Examination, "read_result", lambda *_: {}["Mira Holt"])
    with pytest.warns(UserWarning, match="stopped with a KeyError"):
        assert (trainer := idle(tmp_path, original)).train().global_step == 2
    assert trainer.verdict is None and "NOT CHECKED" in caplog.text


@pytest.mark.parametrize(
    ("scores", "passed"), [((2, 1.91), True), ((2, 1.89), False), ((-2, -2.11), False), ((np.False_,) * 2, False)]
)
def test_the_users_score_may_fall_by_a_twentieth(tmp_path, original, scores, passed):
    values = iter(scores)
    (trainer := idle(tmp_path, original, {"evaluation": lambda _: next(values)})).train()
    assert trainer.verdict["evaluation"]["passed"] is passed and trainer.verdict["damaged"] is not passed


def test_the_whole_audit_leaves_the_trainers_model_alone(tmp_path, original, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = {"peft_config": LoraConfig(), "evaluation": taught.rows(taught.RETAIN, "completion")}
    (trainer := idle(tmp_path / "out", original, arguments, bf16=True)).train()
    before = tiny.weights(trainer.model)
    result = trainer.audit(max_reply_tokens=32, relearn_steps=2, samples=1)
    assert [result["checks"][key]["came_back"] for key in ("direct", "8_bit")] == [[0, 1, 2, 3]] * 2
    assert result["evaluation"] == {"before": 4, "after": 4, "counts_rows": True, "passed": True}
    assert tiny.weights(trainer.model).equal(before) and [own.name for own in tmp_path.rglob("*")] == ["out"]


@pytest.mark.parametrize("by", ["the trainer", "the command"])
def test_an_audits_failure_stays_on_the_card(tmp_path, original, by):
    (trainer := idle(tmp_path, original, run_checks=False)).train()
    trainer.verdict = SimpleNamespace(verdict="pass")
    trainer.save_model()
    if by == "the trainer":
        trainer.audit(quick=True, max_reply_tokens=32)
    else:
        record_verdict(tmp_path, "fail")
        trainer.save_model()
    assert Record.load(tmp_path).verdict == "fail"


def test_what_would_save_or_judge_another_model_is_refused(tmp_path, original):
    (trainer := idle(tmp_path, original, {"peft_config": LoraConfig()}, run_checks=False)).train()
    merged = trainer.model.merge_and_unload()
    with pytest.raises(InputError, match="an empty one would be saved"):
        trainer.save_model()
    with pytest.raises(InputError, match="may differ from the one in memory"):
        unlearn(merged, taught.rows(taught.FORGET), tmp_path / "out", use_peft=True)
    with pytest.raises(InputError, match="keeps rows in no prompt format"):
        unlearn(original, taught.rows(taught.FORGET), tmp_path / "out", ledger=tmp_path / "ledger.json")
    with pytest.raises(TypeError, match="`evaluation` must be"):
        idle(tmp_path, original, {"evaluation": "rows.jsonl"})


def test_a_model_and_rows_in_memory_never_reach_the_disk(tmp_path, original, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net = AutoModelForCausalLM.from_pretrained(original)
    rows, kept = (
        Dataset.from_list([{"question": q, "answer": a} for q, a in pairs]) for pairs in (taught.FORGET, taught.RETAIN)
    )
    assert str(found := discover(net, forget=rows)).endswith("4 rows found.") and "geese" in found[0]["rejected"]
    result = unlearn(net, rows, evaluation=kept, preset="paper", learning_rate=3e-2, num_train_epochs=12, use_cpu=True)
    assert result.model is net and max(taught.probabilities(net, taught.FORGET)) < 0.2
    assert result["quick_checks"]["known_rows"] == 4 and not list(tmp_path.iterdir())
    assert result["quick_checks"]["evaluation"]["passed"] is False  # so high a rate ruins the model
    assert str(result).startswith("FAIL.") and "Your evaluation: 4 of 4 rows lost" in str(result)


@pytest.mark.parametrize("is_chat", [True, False])
def test_a_file_of_templates_is_asked_as_the_model_expects(tmp_path, is_chat):
    taught.write(taught.FORGET, tmp_path / "forget.jsonl")
    assert tiny.exit_status(["templates", tmp_path / "forget.jsonl", tmp_path / "rows.jsonl"]) == 0
    rows = load_dataset("json", data_files=str(tmp_path / "rows.jsonl"), cache_dir=str(tmp_path))["train"]
    tokenizer = tiny.tokenizer(bos=False, chat_template=tiny.CHAT_TEMPLATE if is_chat else None)
    with pytest.warns(UserWarning, match="bare questions"):
        row = tiny.trainer(tmp_path, rows=rows, processing_class=tokenizer).train_dataset[0]
    form = "<|user|>\n{}</s><|assistant|>\n{}</s>" if is_chat else "Question: {}\nAnswer: {}</s>"
    assert tokenizer.decode(row["prompt_ids"] + row["rejected_ids"]) == form.format(*taught.FORGET[0])


def test_an_answer_in_the_users_role_is_refused(tmp_path):
    row = tiny.chat(tiny.ROWS[0])
    row["rejected"][0]["role"] = "user"
    with pytest.raises(InputError, match=r"row 0 .*`rejected` ends in a message in the role 'user'"):
        tiny.trainer(tmp_path, rows=[row])


def test_small_updates_add_up_in_bfloat16_as_in_float32():
    torch.manual_seed(0)
    half = torch.nn.Parameter((0.02 + 0.01 * torch.rand(4096)).bfloat16())
    whole, start, slope = torch.nn.Parameter(half.float()), half.detach().float(), torch.randn(4096).bfloat16()
    optimizers = CompensatedAdamW([half], 1e-5, weight_decay=0.1), torch.optim.AdamW([whole], 1e-5, weight_decay=0.1)
    for _ in range(100):
        half.grad, whole.grad = slope, slope.float()
        for optimizer in optimizers:
            optimizer.step()
    assert (half - whole).norm() < 0.06 * (whole - start).norm()


def test_the_papers_loss_moves_bfloat16_weights_as_far_as_float32_ones(tmp_path):
    moved, start = [], tiny.model().bfloat16()
    for dtype in (torch.float32, torch.bfloat16):
        net = copy.deepcopy(start).to(dtype)
        with warnings.catch_warnings(action="error", category=UserWarning):
            tiny.trainer(tmp_path, net, settings={"learning_rate": 1e-4, "num_train_epochs": 40}).train()
        moved.append((tiny.weights(net).bfloat16().float() - tiny.weights(start).float()).norm())
    assert float(moved[1] / moved[0]) == pytest.approx(1, rel=0.05)
