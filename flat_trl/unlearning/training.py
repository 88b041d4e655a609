"""Trains the model, and saves the result."""

import warnings
from dataclasses import replace
from pathlib import Path

import torch
from datasets import Dataset
from peft.tuners.tuners_utils import BaseTunerLayer
from transformers import PreTrainedModel
from trl import ModelConfig, get_peft_config

from ..config import FLATConfig
from ..errors import InputError, ReplacesModelWarning, UnfinishedWarning
from ..models.devices import training_device_map
from ..models.loading import Checkpoint, merged, weight_options
from ..publishing.files import saved_files
from ..publishing.record import Record
from ..trainer import FLATTrainer
from ..training.step_bar import use_step_bar
from .inputs import Inputs

_CANNOT_START = "Training cannot start with these options."


def build_trainer(
    source: Checkpoint, forget: Dataset, inputs: Inputs, args: FLATConfig, model_args: ModelConfig, merges: bool
) -> FLATTrainer:
    """Load the weights. An adapter that `source` has is trained on with `use_peft`, and otherwise merged first."""
    options = weight_options(model_args, args.model_init_kwargs, quantized=True)
    options["device_map"] = training_device_map(args, options.get("device_map", "auto"))
    model = source.load_for_training(train_adapter=model_args.use_peft, **options)
    # The checkpoints of a run whose adapter is merged are adapters, and are not published.
    args = args.replaced(model_init_kwargs=None, push_to_hub=args.push_to_hub and not merges)
    try:
        peft_config = None if source.is_adapter else get_peft_config(model_args)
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
        hint = _lora_targets(model) if model_args.use_peft and not _has_adapter_layers(model) else ""
        raise InputError(f"{_CANNOT_START} {error}{hint}") from error


def _has_adapter_layers(model: PreTrainedModel) -> bool:
    """PEFT adds them in place, so without any it found no module to adapt."""
    return any(isinstance(module, BaseTunerLayer) for module in model.modules())


def _lora_targets(model: PreTrainedModel) -> str:
    layers = (name for name, module in model.named_modules() if type(module).__name__.startswith(("Linear", "Conv1D")))
    return f"\nGive --lora_target_modules some of: {' '.join(sorted({name.split('.')[-1] for name in layers}))}"


def train_and_save(trainer: FLATTrainer, checkpoint: Path | None, folder: Path) -> None:
    """Train, from `checkpoint` if one is given, save to `folder`, and part from the other processes."""
    use_step_bar(trainer)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=ReplacesModelWarning)  # the user has asked to replace it
            warnings.filterwarnings("ignore", category=UnfinishedWarning)  # the report says so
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
    trainer.save_model(str(folder), _internal_call=True)  # it is published once its card has the results
    trainer.accelerator.wait_for_everyone()
    trainer.end()


def merge(folder: Path, args: FLATConfig, model_args: ModelConfig) -> Path:
    """Merge the adapter saved in `folder` into its unquantized base, on the CPU, and return where that is saved."""
    adapter = Checkpoint(str(folder), trust_remote_code=args.trust_remote_code)
    model = merged(adapter.load(**{**weight_options(model_args, args.model_init_kwargs), "device_map": None}))
    processing_class = adapter.processing_class(model)
    model.generation_config.pad_token_id = adapter.tokenizer.pad_token_id
    target = folder / "merged"
    model.save_pretrained(target)
    processing_class.save_pretrained(target)
    replace(Record.load(folder), kind="merged", files=saved_files(target, processing_class, ())).save(target)
    return target
