"""What a script written for DPOTrainer relies on."""

import dataclasses
import gc
import inspect
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import tiny
import torch
import trl
from datasets import Dataset
from peft import AutoPeftModelForCausalLM, LoraConfig, PeftModel, get_peft_model
from transformers import AutoModelForCausalLM, BitsAndBytesConfig, PreTrainedModel, TrainerCallback
from trl import DPOConfig, DPOTrainer, TrlParser

from flat_trl import FLATConfig, FLATTrainer
from flat_trl.errors import InputError

DATASET = Dataset.from_list(tiny.ROWS)


def dpo_config(folder, **settings):
    return DPOConfig(str(folder), use_cpu=True, bf16=False, save_strategy="no", **settings)


def test_arguments_are_dpo_trainers_in_their_order():
    ours, theirs = (list(inspect.signature(cls).parameters.values()) for cls in (FLATTrainer, DPOTrainer))
    added = [("retain_dataset", None), ("holdout_dataset", None), ("evaluation", None)]
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs] + added


def test_config_has_every_dpo_field_and_works_bare():
    names = {f.name for f in dataclasses.fields(FLATConfig)}
    added = {"method", "divergence", "gamma", "retain_weight", "preset", "template_term", "forget_term"}
    added |= {"anchor_weight", "anchor_samples", "trained_weights", "auto_stop", "drift_budget"}
    added |= {"forget_weight", "satimp_beta2", "rmu_layer", "rmu_steering", "altpo_answers"}
    added |= {"pdu_epsilon", "pdu_step_size", "pdu_warmup_epochs", "push_anyway", "run_checks"}
    assert names == {f.name for f in dataclasses.fields(DPOConfig)} | added
    assert (FLATConfig().method, FLATConfig().divergence) == ("flat", "kl")
    assert not FLATConfig(use_cpu=True).bf16
    assert FLATConfig(use_cpu=True, bf16=True).bf16


@pytest.mark.parametrize("setting", ["method", "divergence"])
def test_an_unknown_choice_lists_the_known_ones(setting):
    with pytest.raises(InputError, match=r"'other'. Use one of: (flat|kl, tv, js, pearson)"):
        FLATConfig(**{setting: "other"})


def test_trl_parser_reads_flags_and_files(tmp_path):
    (tmp_path / "c.yaml").write_text("divergence: tv\nmax_length: 77\n")
    parser = TrlParser(FLATConfig)
    (args,) = parser.parse_args_and_config(["--config", str(tmp_path / "c.yaml"), "--divergence", "js"])
    assert (args.divergence, args.max_length) == ("js", 77)
    assert "--divergence {kl,tv,js,pearson}" in parser.format_help()


def test_one_warning_lists_all_that_is_ignored(tmp_path):
    args = tiny.config(tmp_path, beta=0.5, loss_type="ipo", f_divergence_type="js_divergence", sync_ref_model=True)
    with pytest.warns(UserWarning) as caught:
        trainer = FLATTrainer(tiny.model(), tiny.model(), args, None, DATASET, None, tiny.tokenizer())
    assert [str(warning.message) for warning in caught] == [
        "These have no effect on FLAT and are ignored: ref_model, loss_type, f_divergence_type, beta, sync_ref_model."
    ]
    rows = list(trainer.train_dataset)
    loss = trainer.compute_loss(trainer.model, trainer.data_collator(rows))
    assert loss.item() == pytest.approx(tiny.plain_loss(trainer.model, rows).item(), abs=1e-6)


def test_defaults_need_no_arguments_and_give_no_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        trainer = FLATTrainer(tiny.saved_model(tmp_path / "small"), train_dataset=DATASET)
    assert (trainer.args.output_dir, trainer.args.run_checks) == ("small-FLAT", True) and trainer.progress is not None


@pytest.mark.parametrize("given", ["name", "instance", "peft_config", "peft model"])
def test_there_is_only_ever_one_model(tmp_path, given, monkeypatch, short_verdict):
    name = tiny.saved_model(tmp_path / "model", intermediate_size=44)
    model = name if given in ("name", "peft_config") else AutoModelForCausalLM.from_pretrained(name)
    model = get_peft_model(model, LoraConfig()) if given == "peft model" else model
    loads, load = [], PreTrainedModel.from_pretrained.__func__
    monkeypatch.setattr(
        PreTrainedModel, "from_pretrained", classmethod(lambda *a, **k: loads.append(a[1]) or load(*a, **k))
    )
    adapter = LoraConfig() if given == "peft_config" else None
    args = tiny.config(tmp_path, preset=None, anchor_samples=8, max_steps=1, run_checks=True)
    trainer = FLATTrainer(model, args=args, train_dataset=DATASET, peft_config=adapter)
    trainer.train()

    assert loads == ([name] if isinstance(model, str) else [])
    alive = [o for o in gc.get_objects() if type(o).__name__ == "LlamaForCausalLM" and o.config.name_or_path == name]
    assert len(alive) == 1
    assert list(getattr(trainer.model, "peft_config", [])) == (["default"] if "peft" in given else [])


@pytest.mark.parametrize("lora", [False, True])
def test_trls_own_script_with_two_names_changed(tmp_path, monkeypatch, lora):
    name = tiny.saved_model(tmp_path / "model")
    DATASET.to_json(tmp_path / "data" / "train.jsonl")
    source = (Path(trl.__file__).parent / "scripts" / "dpo.py").read_text(encoding="utf-8")
    assert "DPOTrainer(" in source
    monkeypatch.setattr(trl, "DPOTrainer", FLATTrainer)
    monkeypatch.setattr(trl, "DPOConfig", FLATConfig)
    flags = f"--model_name_or_path {name} --dataset_name {tmp_path / 'data'} --output_dir {tmp_path / 'out'} --use_cpu"
    flags += " --anchor_samples 8 --run_checks false"
    monkeypatch.setattr(sys, "argv", f"dpo.py {flags} --max_steps 6 {'--use_peft' * lora}".split())
    exec(compile(source, "dpo.py", "exec"), {"__name__": "__main__"})

    saved = (AutoPeftModelForCausalLM if lora else AutoModelForCausalLM).from_pretrained(tmp_path / "out")
    rows = list(tiny.trainer(tmp_path).train_dataset)
    assert tiny.plain_loss(saved, rows) < tiny.plain_loss(AutoModelForCausalLM.from_pretrained(name), rows) - 1e-4
    assert "FLAT" in (tmp_path / "out" / "README.md").read_text()


def test_an_adapter_loads_with_plain_peft_and_merges(tmp_path):
    name = tiny.saved_model(tmp_path / "model")
    trainer = tiny.trainer(tmp_path / "out", name, settings={"learning_rate": 1e-2}, peft_config=LoraConfig())
    trainer.train()
    trainer.save_model()
    ids = torch.tensor([[1, 30, 40, 50]])
    base = AutoModelForCausalLM.from_pretrained(name)
    trained = trainer.model(input_ids=ids).logits
    assert (trained - base(ids).logits).abs().max() > 0.01

    loaded = PeftModel.from_pretrained(base, tmp_path / "out")
    torch.testing.assert_close(loaded(input_ids=ids).logits, trained)
    loaded.merge_and_unload().save_pretrained(tmp_path / "merged")
    merged = AutoModelForCausalLM.from_pretrained(tmp_path / "merged")
    torch.testing.assert_close(merged(ids).logits, trained, atol=1e-4, rtol=0)
    assert "has the original model back" in (tmp_path / "out" / "README.md").read_text()


def test_qlora_lowers_the_loss(tmp_path):
    pytest.importorskip("bitsandbytes")
    trainer = tiny.trainer(
        tmp_path,
        tiny.saved_model(tmp_path / "model", hidden_size=64, head_dim=16, intermediate_size=64),
        settings={"learning_rate": 1e-2, "logging_steps": 1},
        quantization_config=BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4"),
        peft_config=LoraConfig(),
    )
    trainer.train()
    assert trainer.model.is_loaded_in_4bit
    assert trainer.state.log_history[4]["loss"] < trainer.state.log_history[0]["loss"]


def test_logged_values_equal_dpo_trainers(tmp_path):
    def first_log(cls, reference):
        config = dpo_config if cls is DPOTrainer else tiny.config
        args = config(tmp_path, max_steps=1, logging_steps=1, learning_rate=1e-6, router_aux_loss_coef=0.5)
        trainer = cls(tiny.model("mixtral"), reference, args, None, DATASET, None, tiny.tokenizer())
        trainer.train()
        return trainer.state.log_history[0]

    ours, theirs = first_log(FLATTrainer, None), first_log(DPOTrainer, tiny.model("mixtral"))
    shared = {name for name in theirs if not name.startswith("rewards/")}
    assert set(ours) == shared | {"probs/chosen", "probs/rejected"}
    for name in shared - {"loss", "grad_norm"}:
        assert ours[name] == pytest.approx(theirs[name], abs=1e-4), name

    net, rows = tiny.model("mixtral"), list(tiny.trainer(tmp_path).train_dataset)
    assert ours["loss"] == pytest.approx(tiny.plain_loss(net, rows).item() + 0.5 * theirs["aux_loss"], abs=1e-5)
    for side in ("chosen", "rejected"):
        means = [tiny.plain_log_probs(net, row["prompt_ids"], row[f"{side}_ids"]).exp().mean().item() for row in rows]
        assert ours[f"probs/{side}"] == pytest.approx(np.mean(means), rel=1e-4)


def test_the_router_loss_has_the_models_own_gradient(tmp_path):
    trainer = tiny.trainer(tmp_path, tiny.model("qwen3_moe", router_aux_loss_coef=0.3))
    net, rows = trainer.model, list(trainer.train_dataset)
    batch = trainer.data_collator(rows)
    aux_loss = net(batch["input_ids"], batch["attention_mask"], output_router_logits=True).aux_loss
    expected = tiny.gradients(net, tiny.plain_loss(net, rows) + 0.3 * aux_loss)
    torch.testing.assert_close(tiny.gradients(net, trainer.compute_loss(net, batch)), expected)


@pytest.mark.parametrize("streaming", [False, True])
def test_a_dict_of_evaluation_sets(tmp_path, streaming):
    sets = {"all": DATASET, "two": DATASET.select([0, 1])}
    sets = {key: rows.to_iterable_dataset() if streaming else rows for key, rows in sets.items()}
    trainer = tiny.trainer(tmp_path, settings={"per_device_eval_batch_size": 3}, eval_dataset=sets)
    rows = list(trainer.train_dataset)
    for metrics in (trainer.evaluate(), trainer.evaluate(sets)):
        assert metrics["eval_all_loss"] == pytest.approx(tiny.plain_loss(trainer.model, rows).item(), abs=1e-6)
        assert metrics["eval_two_loss"] == pytest.approx(tiny.plain_loss(trainer.model, rows[:2]).item(), abs=1e-6)
        assert metrics["eval_all_probs/rejected"] != metrics["eval_two_probs/rejected"]


def test_compute_metrics_sees_both_texts_of_every_row(tmp_path):
    trainer = tiny.trainer(
        tmp_path,
        settings={"per_device_eval_batch_size": 3},
        eval_dataset=DATASET,
        compute_metrics=lambda p: {"texts": len(p.label_ids), "vocabulary": p.predictions.shape[-1]},
    )
    metrics = trainer.evaluate()
    assert (metrics["eval_texts"], metrics["eval_vocabulary"]) == (10, tiny.VOCABULARY)
    output = trainer.predict(DATASET)
    ids = [token for token in output.label_ids[-1].tolist() if token > 0]
    assert trainer.processing_class.decode(ids) == "<s>What is her job? She is a pilot and a writer.</s>"
    expected = trainer.model(torch.tensor([ids])).logits[0].detach().numpy()
    np.testing.assert_allclose(output.predictions[-1, : len(ids)], expected, atol=1e-4)


def test_callbacks_and_optimizers_are_used(tmp_path):
    class Stop(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_training_stop = state.global_step == 2

    net = tiny.model()
    before = tiny.weights(net)
    trainer = tiny.trainer(tmp_path, net, callbacks=[Stop()], optimizers=(torch.optim.SGD(net.parameters(), 0.0), None))
    assert trainer.train().global_step == 2
    assert torch.equal(tiny.weights(net), before)


def test_a_custom_collator_can_pad_left_and_add_model_inputs(tmp_path):
    def collate(rows):
        texts = [(row["prompt_ids"], row[key]) for key in ("chosen_ids", "rejected_ids") for row in rows]
        pads = [[0] * (70 - len(p) - len(r)) for p, r in texts]
        columns = {
            "input_ids": [p + r for p, r in texts],
            "attention_mask": [[1] * len(p + r) for p, r in texts],
            "completion_mask": [[0] * len(p) + [1] * len(r) for p, r in texts],
            "token_type_ids": [[3] * len(p + r) for p, r in texts],
        }
        return {k: torch.tensor([pad + row for pad, row in zip(pads, v, strict=True)]) for k, v in columns.items()}

    trainer = tiny.trainer(tmp_path, tiny.model("gpt2"), data_collator=collate, eval_dataset=DATASET)

    def typed(input_ids):
        return trainer.model(input_ids, token_type_ids=torch.full_like(input_ids, 3))

    expected = tiny.plain_loss(typed, list(trainer.train_dataset)).item()
    assert trainer.evaluate()["eval_loss"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda batch: {**batch, "completion_mask": 0 * batch["completion_mask"]}, "would go untrained"),
        (lambda batch: {"input_ids": batch["input_ids"]}, "must return input_ids, attention_mask, completion_mask"),
    ],
)
def test_a_collator_that_loses_an_answer_is_refused(tmp_path, change, message):
    default = tiny.trainer(tmp_path).data_collator
    with pytest.raises(InputError, match=message):
        tiny.trainer(tmp_path, data_collator=lambda rows: change(default(rows))).train()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"settings": {"metric_for_best_model": "rewards/margins"}}, "needs a reference model"),
        (lambda: {"settings": {"router_aux_loss_coef": 0.1}}, "not a mixture of experts"),
        (lambda: {"settings": {"dataloader_drop_last": True}}, "skips 5 of the 5 rows"),
        (lambda: {"quantization_config": BitsAndBytesConfig()}, "Pass the model's name"),
        (lambda: {"net": get_peft_model(tiny.model(), LoraConfig()), "peft_config": LoraConfig()}, "already has"),
        (lambda: {"net": get_peft_model(tiny.model(), LoraConfig(inference_mode=True))}, "is_trainable=True"),
        (lambda: {"processing_class": None}, "Pass `processing_class`"),
        (lambda: {"rows": None}, "`train_dataset` is required"),
    ],
)
def test_mistakes_name_their_cure(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        tiny.trainer(tmp_path, **arguments())


def test_a_4_bit_layer_still_passes_gradients_on_after_an_evaluation(tmp_path):
    """bitsandbytes sets the flag on a CPU with AVX-512 for bfloat16."""
    bnb = pytest.importorskip("bitsandbytes")
    folder = tiny.saved_model(tmp_path / "base")
    net = AutoModelForCausalLM.from_pretrained(folder, quantization_config=BitsAndBytesConfig(load_in_4bit=True))
    for layer in (own for own in net.modules() if isinstance(own, bnb.nn.Linear4bit)):
        layer.support_avx512bf16_for_cpu = True
    trainer = tiny.trainer(tmp_path, net, peft_config=LoraConfig(target_modules=["down_proj"]))
    trainer.evaluate(Dataset.from_list(tiny.ROWS))
    trainer.compute_loss(trainer.model.train(), trainer.data_collator(list(trainer.train_dataset))).backward()
    assert all(own.grad.any() for name, own in trainer.model.named_parameters() if "lora_B" in name)
