"""The commands on a device other than the CPU. `pytest -m gpu` runs those that need a real one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import taught
import torch

SHORT = {"disable_tqdm": True, "max_new_tokens": 8, "anchor_samples": 16, "drift_budget": 2.0}
PLAIN = {"bf16": False, "optim": "adamw_torch"}  # what the pretend device can do
needs_gpu = pytest.mark.skipif(not torch.accelerator.is_available(), reason="needs a GPU")


def prepare(folder):
    model = taught.save(taught.model(taught.FORGET + taught.RETAIN), folder / "base")
    return model, taught.write(taught.FORGET, folder / "forget.jsonl")


def test_every_command_keeps_its_tensors_on_one_device(tmp_path):
    prepare(tmp_path)
    environment = {**os.environ, "ACCELERATE_TORCH_DEVICE": "pretend:0"}
    subprocess.run([sys.executable, __file__, tmp_path], check=True, env=environment, timeout=900)
    assert json.loads((tmp_path / "audit/audit.json").read_text())["known_rows"] == 4
    assert (tmp_path / "tofu/results.json").exists()


@pytest.mark.gpu
@needs_gpu
@pytest.mark.parametrize(
    "options",
    [{}, {"dtype": "bfloat16"}, {"use_peft": True, "merge_adapter": True}, {"use_peft": True, "load_in_4bit": True}],
    ids=str,
)
def test_the_preset_forgets_on_a_gpu_and_the_audit_agrees(tmp_path, options):
    from flat_trl.auditing import audit
    from flat_trl.unlearning import unlearn

    model, forget = prepare(tmp_path)
    result = unlearn(model, forget, tmp_path / "out", max_steps=60, **SHORT, **options)
    assert result["before"]["forget_probability"] > 0.8 and result["after"]["forget_probability"] < 0.5
    audited = audit(tmp_path / "out", model, forget, output_dir=tmp_path / "audit")
    assert audited["known_rows"] == 4 and len(audited["checks"]["direct"]["came_back"]) < 4


@pytest.mark.gpu
@needs_gpu
def test_the_loss_and_its_gradient_on_a_gpu_are_the_plain_formulas(tmp_path):
    import tiny

    trainer = tiny.trainer(tmp_path, settings={"use_cpu": False, "bf16": False})
    rows, plain = list(trainer.train_dataset), tiny.model()
    expected = tiny.plain_loss(plain, rows)
    loss = trainer.compute_loss(trainer.model, trainer._prepare_inputs(trainer.data_collator(rows)))
    assert loss.item() == pytest.approx(expected.item(), abs=1e-3)
    torch.testing.assert_close(
        tiny.gradients(trainer.model, loss).cpu(), tiny.gradients(plain, expected), atol=1e-3, rtol=0
    )


def on_the_pretend_device(folder):
    import transformers.modeling_utils

    # Only after a first load: before it, transformers leaves the rotary buffers empty beside an unknown device.
    transformers.AutoModelForCausalLM.from_pretrained(folder / "base")
    import pretend_device

    from flat_trl.auditing import audit
    from flat_trl.cli import main
    from flat_trl.discovery import discover
    from flat_trl.methods.auto import tuning
    from flat_trl.models.loading import Checkpoint
    from flat_trl.unlearning import unlearn
    from flat_trl.verdict import examination

    there = torch.ones(2).to(pretend_device.DEVICE)
    for mistake in (lambda: there + torch.ones(2), there.numpy, there.double):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()

    def load_there(self, load=Checkpoint.load, **options):
        """Transformers knows no device map and no kernels for it."""
        return load(self, **{**options, "device_map": None}).to(pretend_device.DEVICE)

    Checkpoint.load = load_there
    examination._PROBES = examination._WRITTEN = 2  # every operation goes through Python
    vars(tuning.TUNING).update(attacks_per_check=2)
    transformers.modeling_utils.kernelize = lambda model, *_, **__: model
    model, forget, eager = folder / "base", folder / "forget.jsonl", {"attn_implementation": "eager"}
    usual = {**eager, "max_steps": 1, "model_init_kwargs": {"device_map": None}, **PLAIN}
    unlearn(model, forget, folder / "auto", use_peft=True, **SHORT, **usual)

    for method in ("llmu", "undial", "rmu", "altpo", "pdu"):
        train_alone(folder, method)
    small = {"max_reply_tokens": 12, "relearn_steps": 1, "samples": 1}
    audit(folder / "auto", model, forget, output_dir=folder / "audit", **small, **eager)
    discover(model, forget=forget, **eager)
    flags = [
        "--model_name_or_path",
        model,
        "--output_dir",
        folder / "tofu",
        "--dataset_name",
        "sample",
        "--max_eval_rows",
        2,
        "--max_forget_rows",
        2,
        "--max_new_tokens",
        2,
    ]
    main(["evaluate", "tofu", *map(str, flags), "--attn_implementation", "eager"])


def train_alone(folder, method):
    import tiny

    settings = {"method": method, "max_steps": 1, "use_cpu": False, **PLAIN}
    keep = {} if method == "undial" else {"retain_dataset": taught.rows(taught.RETAIN, "completion")}
    trainer = tiny.trainer(folder / method, tiny.model(attention="eager"), settings=settings, **keep)
    trainer.train()
    assert trainer.model.device.type == "pretend"


if __name__ == "__main__":
    on_the_pretend_device(Path(sys.argv[1]))
