"""Trains the model, and saves the result."""

import copy
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from datasets import Dataset
from trl import ModelConfig, get_peft_config

from ..config import FLATConfig
from ..errors import InputError
from ..publishing.files import saved_files
from ..publishing.record import Record
from ..trainer import FLATTrainer
from .inputs import Inputs
from .source import Source

_CANNOT_START = "Training cannot start with these options."


def build_trainer(
    source: Source, forget: Dataset, inputs: Inputs, args: FLATConfig, model_args: ModelConfig
) -> FLATTrainer:
    """Load the weights. An adapter that `source` has is trained on with `use_peft`, and otherwise merged first."""
    model = source.load(quantized=True, spread=args.world_size == 1, trainable=model_args.use_peft)
    if source.adapter and not model_args.use_peft:
        model = model.merge_and_unload().requires_grad_(True)
    args = copy.copy(args)
    args.model_init_kwargs = None  # they have been applied
    try:
        peft_config = None if source.adapter else get_peft_config(model_args)
        if peft_config is not None:
            peft_config.revision = source.base_revision
        return FLATTrainer(
            model,
            args=args,
            train_dataset=forget,
            processing_class=source.processing_class(model),
            peft_config=peft_config,
            retain_dataset=inputs.retain,
            holdout_dataset=inputs.holdout,
        )
    except InputError:
        raise
    except (ValueError, ImportError, RuntimeError) as error:  # how PEFT and `Trainer` refuse a setting
        cure = _lora_targets(model) if model_args.use_peft and "target" in str(error).lower() else ""
        raise InputError(f"{_CANNOT_START} {error}{cure}") from error


def _lora_targets(model: Any) -> str:
    layers = (name for name, module in model.named_modules() if type(module).__name__.startswith(("Linear", "Conv1D")))
    return f"\nGive --lora_target_modules some of: {' '.join(sorted({name.split('.')[-1] for name in layers}))}"


def train_and_save(trainer: FLATTrainer, checkpoint: Path | None, folder: Path) -> None:
    """Train, from `checkpoint` if one is given, save to `folder`, and part from the other processes."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* already holds a model")  # the user has asked to replace it
            warnings.filterwarnings("ignore", "Stopped")  # the report says so
            trainer.train(str(checkpoint) if checkpoint else None)
    except (ValueError, ImportError) as error:  # the optimizer and the schedule are built only now
        if isinstance(error, InputError) or trainer.state.global_step:
            raise
        raise InputError(f"{_CANNOT_START} {error}") from error
    except torch.OutOfMemoryError as error:
        raise InputError(
            "The GPU ran out of memory. Lower --per_device_train_batch_size, or add --use_peft, --dtype bfloat16 or "
            "--load_in_4bit."
        ) from error
    trainer.model.config.use_cache = True  # `Trainer` turned it off
    trainer.save_model(str(folder), _internal_call=True)  # it is published once its card has the results
    trainer.accelerator.wait_for_everyone()
    trainer.end()


def merge(folder: Path, args: FLATConfig, model_args: ModelConfig) -> Path:
    """Merge the adapter saved in `folder` into its unquantized base, on the CPU, and return where that is saved."""
    adapter, merged = Source(str(folder), None, args, model_args), folder / "merged"
    model = adapter.load(quantized=False, spread=False).merge_and_unload()
    processing_class = adapter.processing_class(model)
    model.generation_config.pad_token_id = adapter.tokenizer.pad_token_id
    model.save_pretrained(merged)
    processing_class.save_pretrained(merged)
    replace(Record.load(folder), kind="merged", files=saved_files(merged, processing_class, ())).save(merged)
    return merged
