"""Opens the models that a command measures."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from accelerate import PartialState
from transformers import PreTrainedTokenizerBase
from trl import ModelConfig

from ..errors import InputError
from . import memory
from .devices import device_map, set_cpu_threads
from .loaded import Source
from .loading import Checkpoint, load_tokenizer, weight_options
from .options import LoadOptions


def open_model(options: LoadOptions) -> Checkpoint:
    model = Checkpoint(
        options.model_name_or_path,
        base=options.base_model_name_or_path,
        revision=options.model_revision,
        trust_remote_code=options.trust_remote_code,
        base_hint="give its folder or Hub name as --adapter_base",
    )
    if options.base_model_name_or_path and not model.is_adapter:
        raise InputError(
            f"{model.name} is a whole model, not an adapter. Leave out --adapter_base (--base_model_name_or_path)."
        )
    return model


def shared_tokenizer(checkpoints: Sequence[Source], options: LoadOptions) -> PreTrainedTokenizerBase:
    """The first one's tokenizer serves all models, since their scores are compared token for token."""
    if options.tokenizer_name_or_path:
        tokenizer = load_tokenizer(options.tokenizer_name_or_path, trust_remote_code=options.trust_remote_code)
    elif (tokenizer := checkpoints[0].find_tokenizer()) is None:
        raise InputError(f"{options.model_name_or_path} has no tokenizer. Give one as --tokenizer_name_or_path.")
    probe = "Question: Who wrote the 12 books?\nAnswer: Zoë"
    for checkpoint in checkpoints:
        own = checkpoint.find_tokenizer() or tokenizer
        same = own.encode(probe, add_special_tokens=False) == tokenizer.encode(probe, add_special_tokens=False)
        if not same or tokenizer.vocab_size > checkpoint.config.get_text_config().vocab_size:
            raise InputError(
                f"{checkpoint.name} does not use the tokenizer of {tokenizer.name_or_path}. Give models of one family."
            )
    return tokenizer


def load_options(options: LoadOptions, state: PartialState) -> dict[str, Any]:
    if options.device_map and state.num_processes > 1:
        raise InputError("Each process holds a whole model. For --device_map, start one, without `accelerate launch`.")
    options.dtype = options.dtype or ("float32" if state.device.type == "cpu" else "auto")
    model_args = ModelConfig(
        dtype=options.dtype, attn_implementation=options.attn_implementation, load_in_4bit=options.load_in_4bit
    )
    place = options.device_map or device_map(state.device, alone=state.num_processes == 1)
    return {**weight_options(model_args, quantized=True), "device_map": place}


def fitting_batch_size(source: Checkpoint, options: LoadOptions, device: torch.device, given: int | None) -> int:
    """The `given` one, or the largest that fits the free memory. A model that cannot fit is refused."""
    shape, free = memory.Shape.of(source.config, source.trusts_code), memory.free_bytes(device, every_device=True)
    if shape is None or free is None or options.device_map:
        return given or LoadOptions.batch_size
    value = memory.value_bytes(options.dtype, source)
    bits = 4 if options.load_in_4bit else source.stored_bits
    plan = memory.Plan(value, 0, lora_rank=getattr(source.adapter, "r", 0), quantized_bits=bits)

    def need(rows: int, **changes: Any) -> float:
        return memory.estimate(shape, replace(plan, generated=rows * memory.ROW_TOKENS, **changes))

    sizes = [given] if given else memory.batch_sizes(device)
    size = next((rows for rows in sizes if need(rows) <= memory.USABLE * free), sizes[-1])
    if need(size) > memory.USABLE * free:
        cures = {
            "--batch_size 1": need(1),
            "--dtype bfloat16": need(size, value_bytes=2),
            "--load_in_4bit": need(size, quantized_bits=4),
            "--load_in_4bit --dtype bfloat16 --batch_size 1": need(1, value_bytes=2, quantized_bits=4),
        }
        cure = next(
            (f"It would fit with: {flags}" for flags, own in cures.items() if own <= memory.USABLE * free), None
        )
        memory.refuse_or_warn(need(size), free, cure or "No flag makes it fit. Use more or larger devices.")
    return size


def start_processes(options: LoadOptions) -> PartialState:
    """Join the launch, if there is one, and take this process's share of the cores."""
    state = PartialState(cpu=options.use_cpu or not torch.accelerator.is_available())
    set_cpu_threads(state.device, options.cpu_threads, state.num_processes)
    return state
