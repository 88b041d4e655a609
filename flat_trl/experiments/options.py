"""The options that all experiments share: where their models come from."""

import os
from dataclasses import dataclass

from trl import ModelConfig

from ..config import FLATConfig
from ..errors import InputError
from ..options import option

SMALL_MODEL = "distilbert/distilgpt2"


@dataclass
class ModelOptions:
    """Beside `model_name_or_path`, the original model, which knows the forget set."""

    base_model_name_or_path: str | None = option(
        None,
        f"The model to fine-tune into the original and the retrained one. {SMALL_MODEL} if no model is named at all.",
    )
    retrained_model_name_or_path: str | None = option(None, "A model that was trained without the forget set.")
    tokenizer_name_or_path: str | None = option(None, "By default, that of the fine-tuned model, else the base model.")
    finetune_learning_rate: float = option(3e-4, "The learning rate of fine-tuning.")
    finetune_epochs: float = option(6.0, "Epochs of fine-tuning. Its batch size is that of unlearning.")
    cache_dir: str | None = option(None, "Where fine-tuned models are kept. By default ~/.cache/flat-trl.")
    cpu_threads: int | None = option(None, "Threads on a CPU. By default all cores, under `accelerate launch` too.")


def settle(options: ModelOptions, args: FLATConfig, model: ModelConfig) -> None:
    """Fill in the default model, and refuse what no experiment can do."""
    if not (model.model_name_or_path or options.base_model_name_or_path):
        options.base_model_name_or_path = SMALL_MODEL
    for name in ("finetune_learning_rate", "finetune_epochs", "cpu_threads"):
        if getattr(options, name) is not None and getattr(options, name) <= 0:
            raise InputError(f"--{name} must be above 0.")
    if args.eval_strategy != "no":
        raise InputError("This example evaluates once, after unlearning. Leave out --eval_strategy.")
    if os.environ.get("FSDP_STATE_DICT_TYPE", "FULL_STATE_DICT") != "FULL_STATE_DICT":
        raise InputError("This example reads back the models it saves. Set fsdp_state_dict_type to FULL_STATE_DICT.")
    if args.deepspeed_plugin is not None and args.deepspeed_plugin.zero_stage == 3:
        raise InputError("This example evaluates in one process, which ZeRO-3 does not allow. Use FSDP or ZeRO-2.")
