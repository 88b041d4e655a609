"""Builds the command's trainer, and runs it."""

import warnings
from pathlib import Path

import torch
from datasets import Dataset
from transformers import PreTrainedModel
from trl import ModelConfig, get_peft_config

from ..config import FLATConfig
from ..errors import InputError, NotServableWarning, ReplacesModelWarning, UnfinishedWarning
from ..methods.auto.layers import adapter_shape
from ..models.devices import training_device_map
from ..models.loaded import Source
from ..models.loading import Checkpoint, weight_options
from ..models.memory import is_out_of_memory
from ..models.preparing import has_adapter_layers, has_fused_experts, has_transposed_weights, linear_layers
from ..trainer import FLATTrainer
from ..training.step_bar import use_step_bar
from .fields import UnlearnOptions
from .inputs import Inputs

_CANNOT_START = "Training cannot start with these options."


def build_trainer(
    source: Source,
    forget: Dataset,
    inputs: Inputs,
    args: FLATConfig,
    model_args: ModelConfig,
    request: UnlearnOptions,
    resumed: Path | None,
) -> FLATTrainer:
    """Load the weights. An adapter that `source` has is trained on with `use_peft`, and otherwise merged first."""
    options = weight_options(model_args, args.model_init_kwargs, quantized=True)
    options["device_map"] = training_device_map(args, options.get("device_map", "auto"))
    is_half = options["dtype"] in ("float16", torch.float16) or (
        options["dtype"] == "auto" and source.stored_dtype == torch.float16
    )
    if is_half and not model_args.use_peft:
        warnings.warn(
            "Updates vanish in float16, so the weights are trained in float32. bfloat16 takes half the memory.",
            stacklevel=2,
        )
        options["dtype"] = "float32"
    model = source.load_for_training(train_adapter=model_args.use_peft, **options)
    args = args.replaced(model_init_kwargs=None, push_to_hub=False, run_checks=False)  # both are for what is saved
    try:
        peft_config = None if source.is_adapter else get_peft_config(model_args)
        if peft_config is not None:
            peft_config.revision = source.base_revision
            peft_config.fan_in_fan_out = has_transposed_weights(model)
            if "lora_r" in request.left_open:
                peft_config.r, peft_config.target_modules = _adapter_shape(model, resumed)
            elif peft_config.target_modules in ("all-linear", {"all-linear"}) and has_fused_experts(model):
                peft_config.target_modules = linear_layers(model)
        with warnings.catch_warnings(action="ignore", category=NotServableWarning):  # such an adapter is merged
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
        if is_out_of_memory(error):
            raise
        hint = _lora_targets(model) if model_args.use_peft and not has_adapter_layers(model) else ""
        raise InputError(f"{_CANNOT_START} {error}{hint}") from error


def _adapter_shape(model: PreTrainedModel, resumed: Path | None) -> tuple[int, list[str]]:
    """The preset's rank and modules, or those of the checkpoint, which an earlier release may have chosen."""
    adapter = resumed and Checkpoint(str(resumed)).adapter
    return (adapter.r, sorted(adapter.target_modules)) if adapter else adapter_shape(model)


def _lora_targets(model: PreTrainedModel) -> str:
    layers = (name for name, module in model.named_modules() if type(module).__name__.startswith(("Linear", "Conv1D")))
    return f"\nGive --lora_target_modules some of: {' '.join(sorted({name.split('.')[-1] for name in layers}))}"


def train(trainer: FLATTrainer, checkpoint: Path | None) -> None:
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
