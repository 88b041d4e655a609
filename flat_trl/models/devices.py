"""Settings of the process that depend on its device and its launch."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import psutil
import torch
from accelerate.utils import patch_environment
from transformers import TrainingArguments
from transformers.integrations import deepspeed

from ..errors import InputError


def set_cpu_threads(device: torch.device, threads: int | None, processes: int) -> None:
    """If `device` is the CPU, run on so many `threads`, or by default on this process's share of the cores."""
    if device.type != "cpu":
        return
    # Unless told otherwise, `accelerate launch` limits a process to one thread, even where it has no GPU.
    launched = "ACCELERATE_DYNAMO_BACKEND" in os.environ and os.environ.get("OMP_NUM_THREADS") == "1"
    if threads is None and launched:
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = max(1, min(allowed, psutil.cpu_count(logical=False) or allowed) // processes)
    if threads is not None:
        torch.set_num_threads(threads)


@contextmanager
def sharding_disabled() -> Iterator[None]:
    """Inside, a model loads and runs in this process alone, although the launch asked for FSDP or ZeRO-3."""
    launched = deepspeed._hf_deepspeed_config_weak_ref
    deepspeed._hf_deepspeed_config_weak_ref = None
    try:
        with patch_environment(accelerate_use_fsdp="false"):
            yield
    finally:
        deepspeed._hf_deepspeed_config_weak_ref = launched


def check_saves_whole(args: TrainingArguments) -> None:
    """Refuse a launch that would save only shards, where a command reads the saved model back."""
    given = (args.fsdp_config or {}).get("state_dict_type") or os.environ.get("FSDP_STATE_DICT_TYPE")
    if given not in (None, "FULL_STATE_DICT"):
        raise InputError("The saved model is read back. Set fsdp_state_dict_type to FULL_STATE_DICT.")
    zero = args.deepspeed_plugin.deepspeed_config.get("zero_optimization", {}) if args.deepspeed_plugin else {}
    if zero.get("stage") == 3 and not zero.get("stage3_gather_16bit_weights_on_model_save"):
        raise InputError("The saved model is read back. Set zero3_save_16bit_model to true.")


def device_map(device: torch.device, alone: bool = True) -> str | torch.device:
    """Where a model goes: over all GPUs if this process has them `alone`, and otherwise whole on its `device`."""
    return "auto" if alone and device.type not in ("cpu", "mps") else device


def training_device_map(args: TrainingArguments, given: object = "auto") -> object:
    """The `given` device map if a model in training may be spread. Otherwise `None`, and `Trainer` places the model."""
    alone = args.distributed_state.distributed_type == "NO"
    return given if device_map(args.device, alone) == "auto" else None
