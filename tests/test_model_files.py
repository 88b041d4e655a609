"""Models as they are stored, and what a saved one keeps of them."""

import json
import shutil
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
import taught
import tiny
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, BitsAndBytesConfig, LlamaForCausalLM, PreTrainedModel, Trainer

from flat_trl import FLATTrainer
from flat_trl.auditing import audit
from flat_trl.errors import InputError
from flat_trl.models.adapters import merged
from flat_trl.models.loading import Checkpoint
from flat_trl.publishing.record import Record
from flat_trl.publishing.trainer import PublishingTrainer
from flat_trl.unlearning import unlearn

IDS = torch.tensor([[1, 30, 40, 50]])


@pytest.fixture
def base(tmp_path):
    return Path(tiny.saved_model(tmp_path / "base"))


@pytest.fixture
def run(tmp_path, short_verdict):
    def run(model, **options):
        quick = {"preset": "paper", "max_steps": 1, "max_new_tokens": 2, "use_cpu": True, "disable_tqdm": True}
        unlearn(model, taught.write(taught.FORGET[:2], tmp_path / "a.jsonl"), tmp_path / "out", **quick, **options)
        return tmp_path / "out"

    return run


def adapted(model, **settings):
    return get_peft_model(model, LoraConfig(r=2, init_lora_weights=False, task_type="CAUSAL_LM", **settings)).eval()


def renamed(file, rename):
    save_file({rename(name): value for name, value in load_file(file).items()}, file, {"format": "pt"})


@pytest.mark.parametrize("rename", [lambda name: f"_orig_mod.{name}", lambda name: name.replace("1.mlp.", "1.ffn.")])
def test_weights_that_do_not_load_are_refused(base, tmp_path, rename):
    adapted(AutoModelForCausalLM.from_pretrained(base), target_modules="all-linear").save_pretrained(tmp_path / "lora")
    renamed(tmp_path / "lora/adapter_model.safetensors", rename)
    with pytest.raises(InputError, match="adapter keys"):
        Checkpoint(str(tmp_path / "lora")).load()
    renamed(base / "model.safetensors", rename)
    for load in (Checkpoint(str(base)).load, lambda: tiny.trainer(tmp_path, str(base))):
        with pytest.raises(InputError, match=r"lacks \d+ of the model's weights"):
            load()


def test_no_kernel_is_fetched_from_the_hub(base, tmp_path, monkeypatch):
    asked, load = [], LlamaForCausalLM.from_pretrained
    monkeypatch.setattr(LlamaForCausalLM, "from_pretrained", lambda *a, **k: asked.append(k) or load(*a, **k))
    Checkpoint(str(base)).load()
    tiny.trainer(tmp_path, str(base))
    assert [options["use_kernels"] for options in asked] == [False, False]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"target_modules": ["embed_tokens"]},
        {"target_modules": ["lm_head"]},
        {"target_modules": ["embed_tokens", "lm_head"]},
        {"target_modules": ["q_proj"], "modules_to_save": ["lm_head"]},
        {"target_modules": ["q_proj"]},
    ],
    ids=str,
)
def test_a_merge_on_tied_embeddings_keeps_the_logits(tmp_path, settings):
    net = adapted(tiny.model(tie_word_embeddings=True), **settings)
    with torch.no_grad():
        for weight in (weight for weight in net.parameters() if weight.requires_grad):
            weight += 0.1 * torch.randn_like(weight)
    expected = net(input_ids=IDS).logits
    merged(net).save_pretrained(tmp_path)
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path)
    torch.testing.assert_close(loaded(input_ids=IDS).logits, expected, atol=1e-4, rtol=1e-4)
    assert loaded.config.tie_word_embeddings == (settings == {"target_modules": ["q_proj"]})


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("size", [tiny.VOCABULARY, tiny.VOCABULARY + 64])
def test_the_vocabulary_is_the_adapters_whatever_the_tokenizer_has(base, tmp_path, size):
    net, tokenizer = AutoModelForCausalLM.from_pretrained(base), tiny.tokenizer()
    tokenizer.add_tokens([f"<extra{n}>" for n in range(tiny.VOCABULARY + 1 - len(tokenizer))])
    net.resize_token_embeddings(size)
    adapted(net).save_pretrained(tmp_path / "lora")
    tokenizer.save_pretrained(tmp_path / "lora")
    assert merged(Checkpoint(str(tmp_path / "lora")).load()).config.vocab_size == size


def test_the_licence_and_the_vocabulary_stay_and_draft_layers_are_not_announced(base, run):
    kept = {"tokenizer.model", "LICENSE", "NOTICE.txt", "USE_POLICY.md"}
    for name in (*kept, "Notice_Roe.txt"):
        (base / name).write_text(name)
    (base / "README.md").write_text("---\nlicense: gemma\n---\nAbout Ann Roe")
    config = json.loads((base / "config.json").read_text())
    (base / "config.json").write_text(json.dumps({**config, "num_nextn_predict_layers": 1}))
    with pytest.warns(UserWarning, match="multi-token prediction"):
        out = run(base, use_peft=True, merge_adapter=True)
    assert kept <= set(Record.load(out).files) and all((out / name).read_text() == name for name in kept)
    assert not (out / "Notice_Roe.txt").exists()
    assert "license: gemma" in (card := (out / "README.md").read_text()) and "Roe" not in card
    assert json.loads((out / "config.json").read_text())["num_nextn_predict_layers"] == 0


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("lora_last", [False, True])
def test_a_save_over_the_other_kind_loads_as_the_new_model(base, tmp_path, lora_last):
    for lora in (not lora_last, lora_last):
        settings = {"max_steps": 2, "learning_rate": 0.05}
        trainer = tiny.trainer(
            tmp_path / "out", str(base), settings=settings, peft_config=LoraConfig() if lora else None
        )
        trainer.train()
        trainer.save_model()
    loaded = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    torch.testing.assert_close(loaded(input_ids=IDS).logits, trainer.model(input_ids=IDS).logits, atol=1e-4, rtol=1e-4)


def test_a_full_disk_is_told_before_training_or_the_model_goes_elsewhere(base, run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match="Saving takes"):
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
        run(base)

    def save(self, folder, real=PreTrainedModel.save_pretrained, **options):
        if Path(folder).is_relative_to(tmp_path / "out"):
            raise SafetensorError("No space left on device")
        real(self, folder, **options)

    monkeypatch.setattr(PreTrainedModel, "save_pretrained", save)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(OSError, match=r"No space left.*\nThe trained model is in") as failure:
        run(base, learning_rate=0.01)
    rescued = AutoModelForCausalLM.from_pretrained(str(failure.value).split(" is in ")[1].split(" instead")[0])
    assert not tiny.weights(rescued).equal(tiny.weights(tiny.model()))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_model_stored_in_4_bits_takes_an_adapter_and_merges_without_rounding(tmp_path, run):
    whole = tiny.saved_model(tmp_path / "whole", hidden_size=64, intermediate_size=64, head_dim=16)
    small = AutoModelForCausalLM.from_pretrained(whole, quantization_config=BitsAndBytesConfig(load_in_4bit=True))
    small.save_pretrained(stored := tmp_path / "stored")
    tiny.tokenizer().save_pretrained(stored)
    with pytest.raises(InputError, match=r"stored quantised.*--use_peft"):
        run(stored)
    out = run(stored, use_peft=True, merge_adapter=True, learning_rate=1e-12)
    result = AutoModelForCausalLM.from_pretrained(out)
    assert "quantization_config" not in (out / "config.json").read_text()
    torch.testing.assert_close(result(input_ids=IDS).logits, small(input_ids=IDS).logits, atol=0.15, rtol=0)
    options = {"use_cpu": True, "relearn_steps": 1, "samples": 1, "output_dir": tmp_path / "audit"}
    audited = audit(stored, whole, tmp_path / "a.jsonl", **options)
    assert "relearned" in audited["checks"] and "4_bit" not in audited["checks"] and not audited["broken_attacks"]


@pytest.mark.parametrize("option", ["use_dora", "use_rslora"])
def test_an_adapter_that_a_server_would_misread_is_merged(base, run, tmp_path, option):
    assert Record.load(out := run(base, use_peft=True, **{option: True})).kind == "merged"
    assert not (out / "adapter_config.json").exists()
    with pytest.warns(UserWarning, match=f"{option}.*Merge it"):
        tiny.trainer(tmp_path, peft_config=LoraConfig(**{option: True}))


def test_the_best_checkpoint_of_a_named_adapter_is_refused(tmp_path):
    net = PeftModel(tiny.model(), LoraConfig(), adapter_name="policy")
    with pytest.raises(InputError, match="named 'default'"):
        tiny.trainer(tmp_path, net, settings={"load_best_model_at_end": True})


def test_trainer_still_calls_each_private_method_that_we_override(tmp_path, monkeypatch):
    overridden = {
        name: owner
        for owner in (PublishingTrainer, FLATTrainer)
        for name, value in vars(owner).items()
        if callable(value) and name[0] == "_" and name[1] != "_" and not name.startswith("_abc")
    }
    known = {"_save_checkpoint", "_load_optimizer_and_scheduler", "_set_signature_columns_if_needed"}
    assert {name for name in overridden if hasattr(Trainer, name)} == known | {"_push_from_checkpoint"}
    trainer, called = tiny.trainer(tmp_path, settings={"max_steps": 1, "save_strategy": "epoch"}), set()
    for name in (*known, "_push_from_checkpoint"):
        real = getattr(trainer, name)
        setattr(trainer, name, lambda *a, name=name, real=real, **k: called.add(name) or real(*a, **k))
    trainer.args.push_to_hub, trainer.push_in_progress = True, None
    trainer.train()
    trainer.train(resume_from_checkpoint=True)
    assert called == known | {"_push_from_checkpoint"}


def test_uploads_are_refused_once_trainer_has_another_way_to_push_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(Trainer, "_save_checkpoint", lambda self, *_: self._upload_checkpoint())
    with pytest.raises(InputError, match="might upload checkpoints"):
        tiny.trainer(tmp_path, settings={"push_to_hub": True})


def test_the_users_own_licence_stays(base, run, tmp_path):
    (base / "LICENSE").write_text("theirs")
    for folder in ("out", "project"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "LICENSE").write_text("mine")
    with pytest.warns(UserWarning, match="It stays"):
        run(base)
        tiny.trainer(tmp_path / "project", str(base)).save_model()
    for folder in (tmp_path / "out", tmp_path / "project"):
        assert (folder / "LICENSE").read_text() == "mine" and "LICENSE" not in Record.load(folder).files


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_pass_of_a_4_bit_copy_does_not_release_the_stored_weights(tmp_path, run, monkeypatch):
    whole = tiny.saved_model(tmp_path / "whole", hidden_size=64, intermediate_size=64, head_dim=16)
    before = Record.load(out := run(whole, use_peft=True, load_in_4bit=True)).verdict
    monkeypatch.setattr("flat_trl.verdict.findings.Findings.verdict", "pass")
    options = {"use_cpu": True, "relearn_steps": 1, "samples": 1, "output_dir": tmp_path / "audit"}
    result = audit(out, whole, tmp_path / "a.jsonl", load_in_4bit=True, **options)
    assert "relearned" in result["checks"] and Record.load(out).verdict == before != "pass"
