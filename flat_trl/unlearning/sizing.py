"""Chooses the precision and the batch size that the user left open, for the memory that is free."""

import json
import logging
import warnings
from collections.abc import Collection
from dataclasses import replace
from itertools import product
from pathlib import Path

import torch
from accelerate.utils import gather_object
from trl import ModelConfig

from ..config import FLATConfig
from ..methods import method_of
from ..methods.auto.settings import Settings
from ..models.loading import Checkpoint
from ..models.memory import PRESET_TOKENS, Shape, Training, estimate, free_bytes

logger = logging.getLogger(__name__)

_USABLE = 0.92  # of what is free, since memory fragments


def sized(
    args: FLATConfig,
    model_args: ModelConfig,
    source: Checkpoint,
    left_open: Collection[str],
    row_tokens: int,
    resumed: Path | None,
) -> tuple[FLATConfig, ModelConfig]:
    """The first settings that fit: float32 before half precision, and a whole step before parts of one.

    A smaller batch is made up for by accumulation, so the update stays the same.
    """
    free = _free(args)
    try:
        shape = Shape.of(source.config, args.trust_remote_code)
    except Exception:  # a model that cannot be built without its weights may still load
        return args, model_args
    if free is None:
        return args, model_args
    whole = args.per_device_train_batch_size
    batches = [whole]
    if "per_device_train_batch_size" in left_open:
        batches = [_batch_of(resumed)] if resumed else [size for size in range(whole, 0, -1) if whole % size == 0]
    dtypes = ["float32", *_halves(args.device, model_args)] if "dtype" in left_open else [model_args.dtype]
    if "dtype" in left_open and _gains_from_bfloat16(args, source):
        dtypes = ["bfloat16"]

    def need(dtype: str, batch: int) -> float:
        method = method_of(args)
        is_half = dtype in ("bfloat16", "float16") or (dtype == "auto" and source.stored_dtype is not None)
        extra = PRESET_TOKENS * batch // (whole * args.gradient_accumulation_steps) if method.stops_by_itself else 0
        run = Training(
            value_bytes=2 if is_half else 4,
            tokens=batch * row_tokens * (1 + method.needs_retain) + extra,
            lora_rank=model_args.lora_r if model_args.use_peft else 0,
            quantized_bits=4 if model_args.load_in_4bit else 8 if model_args.load_in_8bit else None,
            checkpointing=bool(args.activation_checkpointing),
            is_preset=method.stops_by_itself,
            second_model=method.runs_original and not model_args.use_peft,
        )
        return estimate(shape, run)

    choices = list(product(dtypes, batches))
    dtype, batch = next((choice for choice in choices if need(*choice) <= _USABLE * free), choices[-1])
    figures = f"about {need(dtype, batch) / 1e9:.1f} GB by an estimate, of {free / 1e9:.1f} GB that are free"
    logger.info("Training in %s with %d rows in a pass, which takes %s.", dtype, batch, figures)
    fits = need(dtype, batch) <= _USABLE * free
    accumulation = max(args.gradient_accumulation_steps * whole // batch, 1)
    args = args.replaced(per_device_train_batch_size=batch, gradient_accumulation_steps=accumulation)
    model_args = replace(model_args, dtype=dtype)
    if not fits:
        warnings.warn(f"That may not fit. {advice(args, model_args)}", stacklevel=2)
    return args, model_args


def advice(args: FLATConfig, model_args: ModelConfig) -> str:
    """What is left to set, the gentlest first."""
    rows = args.per_device_train_batch_size * args.gradient_accumulation_steps
    steps = {
        "--dtype bfloat16": model_args.dtype == "float32",
        f"--per_device_train_batch_size 1 --gradient_accumulation_steps {rows}": args.per_device_train_batch_size > 1,
        "--per_device_eval_batch_size 1": args.per_device_eval_batch_size > 1,
        "--use_peft --merge_adapter": not model_args.use_peft,
        "--load_in_4bit": not model_args.load_in_4bit,
        "for documents a lower --answer_tokens": True,
    }
    return f"Try, in this order: {'; '.join(step for step, is_left in steps.items() if is_left)}."


def _free(args: FLATConfig) -> int | None:
    """The least that any process has. A sharded run is sized by its launch."""
    if args.fsdp or args.deepspeed_plugin is not None or args.distributed_state.distributed_type == "FSDP":
        return None
    own = free_bytes(args.device, every_device=args.world_size == 1)
    if own is not None and args.device.type == "cpu":
        own //= args.world_size
    return None if own is None else min(gather_object([own]))


def _gains_from_bfloat16(args: FLATConfig, source: Checkpoint) -> bool:
    """A CPU with instructions for it is twice as fast, and the preset's optimizer loses no update to rounding."""
    is_native = args.device.type == "cpu" and bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    return is_native and source.stored_dtype == torch.bfloat16 and Settings.of(args).replaces_optimizer(args)


def _halves(device: torch.device, model_args: ModelConfig) -> list[str]:
    """Whole weights cannot be trained in float16."""
    if device.type == "cuda" and not torch.cuda.is_bf16_supported(including_emulation=False):
        return ["float16"] if model_args.use_peft else []
    return ["bfloat16"]


def _batch_of(checkpoint: Path) -> int:
    return int(json.loads((checkpoint / "trainer_state.json").read_bytes())["train_batch_size"])
