"""One of the processes that `test_devices.py` launches: it trains every case, and the first saves the weights."""

import gc
import os
import sys
from pathlib import Path

import tiny
import torch
from accelerate import DistributedType, PartialState
from accelerate.state import AcceleratorState
from datasets import Dataset
from peft import LoraConfig

from flat_trl.models.devices import sharding_disabled
from flat_trl.unlearning import unlearn

ROWS = [{**row, "prompt": f"{n}. {row['prompt']}"} for n, row in enumerate(tiny.ROWS * 2)]
KEEP = [{"prompt": row["prompt"], "completion": row["chosen"]} for row in tiny.ROWS[:3]]
SETTINGS = {"optim": "sgd", "learning_rate": 0.1, "max_grad_norm": 0.5, "num_train_epochs": 1, "logging_steps": 1}
# An optimizer with a state to resume. The large epsilon keeps it from magnifying rounding errors.
STATEFUL = {"optim": "adamw_torch", "adam_epsilon": 1.0}

# At a global batch of 8, ten rows leave two for the last step, and so none for the second process.
CASES = {
    "flat": {},
    "lora": {"lora": True, **STATEFUL},
    "dispatched batches": {"accelerator_config": {"dispatch_batches": True}},
    "tied head": {"kind": "gpt2"},
    "stream": {"stream": True, "max_steps": 3},
    "seven rows": {"rows": 7, "num_train_epochs": 2},
    "npo_rt": {"method": "npo_rt", **STATEFUL},
    "llmu": {"method": "llmu"},
    "npo_kl with lora": {"method": "npo_kl", "lora": True},
    "rmu": {"method": "rmu"},
    "undial with lora": {"method": "undial", "lora": True},
    "altpo": {"method": "altpo", "altpo_answers": 2},
    "pdu": {"method": "pdu", "pdu_warmup_epochs": 0},
    "auto": {"preset": "auto", "anchor_samples": 4, "drift_budget": 100, "max_steps": 2, **STATEFUL},
    "auto with lora": {"preset": "auto", "anchor_samples": 4, "drift_budget": 100, "max_steps": 2, "lora": True},
}
RESUMED = ["lora", "npo_rt", "auto"]


def build(folder, batch, accumulation=1, lora=False, kind="llama", stream=False, rows=10, **settings):
    dataset = Dataset.from_list(ROWS[:rows])
    split = {"per_device_train_batch_size": batch, "gradient_accumulation_steps": accumulation}
    with sharding_disabled():  # so that it has the same weights under ZeRO-3
        net = tiny.model(kind)
    return tiny.trainer(
        folder,
        net,
        dataset.to_iterable_dataset() if stream else dataset,
        {**SETTINGS, **split, "per_device_eval_batch_size": batch, **settings},
        eval_dataset=dataset,
        peft_config=LoraConfig(target_modules="all-linear") if lora else None,
        retain_dataset=Dataset.from_list(KEEP) if "method" in settings else None,
    )


def finish(trainer, resume=None):
    """Train and save. Returns the last step's logged values, and those of an evaluation."""
    trainer.train(resume)
    logged = [line for line in trainer.state.log_history if "loss" in line][-1]
    evaluated = trainer.evaluate()
    trainer.save_model()
    return [logged["loss"], logged["probs/rejected"], evaluated["eval_loss"], evaluated["eval_probs/rejected"]]


def command(root, folder, batch, **settings):
    """`flat-trl unlearn` with an adapter, which it merges and measures. It ends the launch."""
    options = {"use_peft": True, "merge_adapter": True, "preset": "paper", "max_new_tokens": 2, "use_cpu": True}
    options |= {**SETTINGS, "per_device_train_batch_size": batch, "disable_tqdm": True, **settings}
    unlearn(root / "base", root / "forget.jsonl", folder, **options)


def allow_fsdp_on_a_cpu():
    """Accelerate turns FSDP on only for accelerators. All that follows from that choice runs on gloo as it is."""
    start = AcceleratorState.__init__

    def as_if_on_gpus(self, *args, fsdp_plugin=None, **kwargs):
        start(self, *args, fsdp_plugin=fsdp_plugin, **kwargs)
        if fsdp_plugin is not None:
            self.fsdp_plugin = fsdp_plugin
            self.distributed_type = PartialState._shared_state["distributed_type"] = DistributedType.FSDP

    AcceleratorState.__init__ = as_if_on_gpus
    PartialState.wait_for_everyone = lambda self: torch.distributed.barrier()


if __name__ == "__main__":
    gc.freeze()  # as conftest.py does
    root = Path(sys.argv[1])
    for mode in sys.argv[2:]:
        extra = {}
        if mode == "fsdp":
            allow_fsdp_on_a_cpu()
            extra = {"fsdp": True, "fsdp_config": {"version": 2, "state_dict_type": "FULL_STATE_DICT"}}
        if mode == "zero3":
            extra = {"use_cpu": False, "ddp_backend": "gloo"}  # `use_cpu` would leave DeepSpeed out
        for name, case in CASES.items():
            folder = root / mode / name
            saving = {"save_strategy": "steps", "save_steps": 1}
            values = finish(trainer := build(folder, 4, **case, **extra, **saving))
            assert trainer.accelerator.num_processes == 2
            assert any(hasattr(weight, "placements") for weight in trainer.model.parameters()) == (mode == "fsdp")
            assert any(hasattr(weight, "ds_id") for weight in trainer.model.parameters()) == (mode == "zero3")
            if name in RESUMED:
                trainer.accelerator.wait_for_everyone()
                finish(build(root / mode / f"{name} resumed", 4, **case, **extra), str(folder / "checkpoint-1"))
            if os.environ["RANK"] == "0":
                torch.save(values, folder / "values.pt")
    command(root, root / mode / "command", 4, **extra)
