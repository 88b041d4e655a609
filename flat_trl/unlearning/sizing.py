"""Chooses the precision and the batch sizes that the user left open, and refuses a run that cannot fit."""

import json
import logging
import shutil
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import torch
from accelerate.utils import gather_object
from trl import ModelConfig

from .._transformers import checkpoints_activations
from ..config import FLATConfig
from ..errors import InputError
from ..methods import method_of
from ..methods.auto.settings import Settings
from ..methods.auto.tuning import TUNING
from ..models import memory
from ..models.loading import Checkpoint

logger = logging.getLogger(__name__)

Choice = tuple[FLATConfig, ModelConfig]


class Sizing:
    """`left_open` names the settings that may be chosen, and `row_tokens` is the length of the longest row.

    If the run `merges` an adapter, the verdict needs room for the weights unquantised.
    """

    def __init__(
        self, source: Checkpoint, left_open: Collection[str], row_tokens: int, resumed: Path | None, merges: bool
    ) -> None:
        self._merges = merges
        self._source, self._open, self._row_tokens, self._resumed = source, left_open, row_tokens, resumed
        self._shape = memory.Shape.of(source.config, source.trusts_code)

    def chosen(self, args: FLATConfig, model_args: ModelConfig) -> Choice:
        """The first settings that fit. A smaller batch is made up for by accumulation, so the update stays the same."""
        choices, free = list(self._choices(args, model_args)), _free(args)
        if free is None or self._shape is None:
            return choices[0][0].replaced(per_device_eval_batch_size=args.per_device_eval_batch_size), choices[0][1]
        choice = next((own for own in choices if self._need(*own) <= memory.USABLE * free), choices[-1])
        need = self._need(*choice)
        figures = f"about {need / 1e9:.1f} GB by an estimate, of {free / 1e9:.1f} GB that are free"
        if need > memory.USABLE * free:
            memory.refuse_or_warn(need, free, self._cure(*choice, memory.USABLE * free))
        rows = choice[0].per_device_train_batch_size
        logger.info("Training in %s with %d rows in a pass, which takes %s.", choice[1].dtype, rows, figures)
        return choice

    def check_disk(self, folder: Path, model_args: ModelConfig, saved: torch.dtype | None) -> None:
        """Refuse a disk without room for the weights as they are trained, and beside them as they are `saved`."""
        if self._shape is None or self._source.is_quantized or (model_args.use_peft and not self._merges):
            return
        trained = memory.value_bytes(model_args.dtype, self._source)
        sizes = {saved.itemsize if saved else trained, *[trained] * (not self._merges)}
        need = sum(sizes) * (self._shape.body + self._shape.ends)
        free = shutil.disk_usage(next(own for own in (folder, *folder.absolute().parents) if own.exists())).free
        if need > free:
            raise InputError(
                f"Saving takes {need / 1e9:.2f} GB, and the disk of {folder} has {free / 1e9:.2f} GB free. Make room, "
                "or choose another --output_dir."
            )

    def _choices(self, args: FLATConfig, model_args: ModelConfig) -> Iterator[Choice]:
        whole = args.per_device_train_batch_size
        batches, measured = [whole], [args.per_device_eval_batch_size]
        if "per_device_train_batch_size" in self._open:
            parts = [size for size in range(whole, 0, -1) if whole % size == 0]
            batches = [_batch_of(self._resumed)] if self._resumed else parts
        if "per_device_eval_batch_size" in self._open:
            measured = memory.batch_sizes(args.device)
        dtypes = self._dtypes(args, model_args) if "dtype" in self._open else [model_args.dtype]
        for dtype, batch, rows in product(dtypes, batches, measured):
            yield _in_parts(args, batch).replaced(per_device_eval_batch_size=rows), replace(model_args, dtype=dtype)

    def _dtypes(self, args: FLATConfig, model_args: ModelConfig) -> list[str]:
        """The stored precision wherever the device is fast in it. Otherwise float32, and then any half precision."""
        device, stored = args.device, str(self._source.stored_dtype).removeprefix("torch.")
        has_bfloat16 = device.type != "cuda" or torch.cuda.is_bf16_supported(including_emulation=False)
        halves = ["bfloat16"] * has_bfloat16 + ["float16"] * model_args.use_peft  # whole weights take no float16
        if device.type == "cpu":
            is_fast = bool(torch.cpu.get_capabilities().get("avx512_bf16")) and stored == "bfloat16"
            return [stored] if is_fast and Settings.of(args).replaces_optimizer(args) else ["float32", "bfloat16"]
        return [stored] if stored in halves else ["float32", *halves[:1]]

    def _need(self, args: FLATConfig, model_args: ModelConfig) -> float:
        assert self._shape is not None
        method, is_preset = method_of(args), Settings.of(args).replaces_optimizer(args)
        tokens = args.per_device_train_batch_size * self._row_tokens * (1 + method.needs_retain)
        is_shaped = is_preset and ("lora_r" in self._open or not model_args.lora_target_modules)
        plan = memory.Plan(
            value_bytes=memory.value_bytes(model_args.dtype, self._source),
            generated=args.per_device_eval_batch_size * max(memory.ROW_TOKENS, self._row_tokens),
            trained=tokens + memory.PRESET_TOKENS * method.stops_by_itself // args.gradient_accumulation_steps,
            lora_rank=(TUNING.adapter_ranks * TUNING.rank if is_shaped else model_args.lora_r) * model_args.use_peft,
            quantized_bits=4 if model_args.load_in_4bit else 8 if model_args.load_in_8bit else self._source.stored_bits,
            checkpointing=checkpoints_activations(args),
            autocast=args.bf16 or args.fp16,
            is_preset=is_preset,
            second_model=method.runs_original and not model_args.use_peft,
        )
        verdict = memory.Plan(plan.value_bytes, plan.generated)
        return max(memory.estimate(self._shape, own) for own in (plan, *[verdict] * self._merges))

    def _cure(self, args: FLATConfig, model_args: ModelConfig, room: float) -> str:
        """The first flags that fit, without any that makes no difference."""
        flags = []
        for flag, *choice in _savings(args, model_args):
            if self._need(*choice) < self._need(args, model_args):
                flags.append(flag)
            args, model_args = choice
            if self._need(args, model_args) <= room:
                return f"It would fit with: {' '.join(flags)}"
        if self._merges:
            return "A merged model is judged unquantised. Use a larger device, or keep the adapter apart."
        return "No flag makes it fit. Use more or larger devices, or for documents a lower --answer_tokens."


def advice(args: FLATConfig, model_args: ModelConfig) -> str:
    """What is left to set, the gentlest first."""
    flags = [flag for flag, *_ in _savings(args, model_args)]
    return f"Try, in this order: {'; '.join([*flags, 'for documents a lower --answer_tokens'])}."


def _savings(args: FLATConfig, model_args: ModelConfig) -> Iterator[tuple[str, FLATConfig, ModelConfig]]:
    """Each flag that saves memory and is not set yet, with the settings once it and those before it are."""
    if model_args.dtype == "float32":
        yield "--dtype bfloat16", args, (model_args := replace(model_args, dtype="bfloat16"))
    if args.per_device_eval_batch_size > 1:
        yield "--per_device_eval_batch_size 1", (args := args.replaced(per_device_eval_batch_size=1)), model_args
    if args.per_device_train_batch_size > 1:
        steps = (args := _in_parts(args, 1)).gradient_accumulation_steps
        yield f"--per_device_train_batch_size 1 --gradient_accumulation_steps {steps}", args, model_args
    if not model_args.use_peft:
        yield "--use_peft", args, (model_args := replace(model_args, use_peft=True))
    if not model_args.load_in_4bit:
        yield "--load_in_4bit", args, replace(model_args, load_in_4bit=True, load_in_8bit=False)


def _in_parts(args: FLATConfig, batch: int) -> FLATConfig:
    accumulation = max(args.gradient_accumulation_steps * args.per_device_train_batch_size // batch, 1)
    return args.replaced(per_device_train_batch_size=batch, gradient_accumulation_steps=accumulation)


def _free(args: FLATConfig) -> int | None:
    """The least that any process has. A run that is sharded, or has the user's own device map, is not sized."""
    is_sharded = args.fsdp or args.deepspeed_plugin is not None or args.distributed_state.distributed_type == "FSDP"
    if is_sharded or "device_map" in (args.model_init_kwargs or {}):
        return None
    own = memory.free_bytes(args.device, every_device=args.world_size == 1)
    if own is not None and args.device.type == "cpu":
        own //= args.world_size
    return None if own is None else min(gather_object([own]))


def _batch_of(checkpoint: Path) -> int:
    return int(json.loads((checkpoint / "trainer_state.json").read_bytes())["train_batch_size"])
