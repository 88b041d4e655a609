"""Settings of the process that depend on its device and its launch."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil
import torch
from accelerate.utils import patch_environment
from transformers.integrations import deepspeed

from .errors import InputError


def use_the_cores(threads: int | None, processes: int) -> None:
    """Run on `threads` CPU threads, or by default on this process's share of the cores."""
    # Unless told otherwise, `accelerate launch` limits a process to one thread, even where it has no GPU.
    launched = "ACCELERATE_DYNAMO_BACKEND" in os.environ and os.environ.get("OMP_NUM_THREADS") == "1"
    if threads is None and launched:
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = max(1, min(allowed, psutil.cpu_count(logical=False) or allowed) // processes)
    if threads is not None:
        torch.set_num_threads(threads)


@contextmanager
def whole_models() -> Iterator[None]:
    """Inside, a model loads and runs in this process alone, although the launch asked for FSDP or ZeRO-3."""
    launched, deepspeed._hf_deepspeed_config_weak_ref = deepspeed._hf_deepspeed_config_weak_ref, None
    try:
        with patch_environment(accelerate_use_fsdp="false"):
            yield
    finally:
        deepspeed._hf_deepspeed_config_weak_ref = launched


def check_saves_whole(args: Any) -> None:
    """Refuse a launch that would save only shards, where a command reads the saved model back."""
    given = (args.fsdp_config or {}).get("state_dict_type") or os.environ.get("FSDP_STATE_DICT_TYPE")
    if given not in (None, "FULL_STATE_DICT"):
        raise InputError("The saved model is read back. Set fsdp_state_dict_type to FULL_STATE_DICT.")
    zero = args.deepspeed_plugin.deepspeed_config.get("zero_optimization", {}) if args.deepspeed_plugin else {}
    if zero.get("stage") == 3 and not zero.get("stage3_gather_16bit_weights_on_model_save"):
        raise InputError("The saved model is read back. Set zero3_save_16bit_model to true.")
