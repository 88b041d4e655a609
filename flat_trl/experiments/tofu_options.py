"""The command line of `examples/tofu.py`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from trl import ModelConfig

from ..config import FLATConfig
from ..errors import InputError
from ..options import PromptOptions, option
from ..options import parse as parse_flags
from ..storage import unused_folder

SMALL_MODEL = "distilbert/distilgpt2"
_FULL_RATE, _LORA_RATE = 2e-5, 4.3e-4
_EPOCHS, _SAMPLE_EPOCHS = 6.0, 14.0  # the sample has few rows, and so few steps in an epoch


@dataclass
class TofuOptions(PromptOptions):
    """The options beside `FLATConfig`'s and `ModelConfig`'s. `model_name_or_path` is a model that knows TOFU."""

    dataset_name: str | None = option(None, "locuslab/TOFU, or a folder of its files. By default, the sample.")
    forget_split: str = option("forget01", "forget01, forget05 or forget10.")
    max_forget_rows: int | None = option(None, "Use only the first rows of the forget split.")
    max_retain_rows: int | None = option(None, "Use only the first rows of the retain split.")
    max_eval_rows: int = option(300, "Evaluate on the first rows of each of the four sets.")
    max_new_tokens: int = option(200, "The longest generated answer.")
    base_model_name_or_path: str | None = option(
        None,
        f"The model to fine-tune into the original and the retrained one. {SMALL_MODEL} if no model is named at all.",
    )
    retrained_model_name_or_path: str | None = option(None, "A model that was fine-tuned without the forget split.")
    retain_logs: str | None = option(None, "The logs of such a model (eval_log_aggregated.json), in its place.")
    tokenizer_name_or_path: str | None = option(None, "By default, that of the fine-tuned model, else the base model.")
    finetune_learning_rate: float = option(3e-4, "The learning rate of fine-tuning.")
    finetune_epochs: float = option(6.0, "Epochs of fine-tuning. Its batch size is that of unlearning.")
    merge_adapter: bool = option(False, "With --use_peft, also save the merged model, in OUTPUT_DIR/merged.")
    cache_dir: str | None = option(None, "Where fine-tuned models are kept. By default ~/.cache/flat-trl.")
    cpu_threads: int | None = option(None, "Threads on a CPU. By default all cores, under `accelerate launch` too.")


def parse(argv: Sequence[str] | None) -> tuple[TofuOptions, FLATConfig, ModelConfig]:
    """Read the command line and any `--config` file. The defaults suit distilgpt2 on a CPU."""
    options, args, model = parse_flags(
        (TofuOptions, FLATConfig, ModelConfig),
        argv,
        "Unlearn TOFU authors with FLAT.",
        output_dir=unused_folder("outputs/tofu"),
        learning_rate=None,
        num_train_epochs=None,
        lr_scheduler_type="constant",
        per_device_eval_batch_size=32,
        save_strategy="no",
    )
    if args.learning_rate is None:
        args.learning_rate = _LORA_RATE if model.use_peft else _FULL_RATE
    if args.num_train_epochs is None:
        args.num_train_epochs = _SAMPLE_EPOCHS if options.dataset_name is None else _EPOCHS
    if not (model.model_name_or_path or options.base_model_name_or_path):
        options.base_model_name_or_path = SMALL_MODEL
    _check(options, args, model)
    return options, args, model


def _check(options: TofuOptions, args: FLATConfig, model: ModelConfig) -> None:
    if options.retain_logs and options.retrained_model_name_or_path:
        raise InputError("--retain_logs stands in for --retrained_model_name_or_path. Give one of them.")
    if not model.use_peft and (options.merge_adapter or model.load_in_4bit or model.load_in_8bit):
        raise InputError("--merge_adapter, --load_in_4bit and --load_in_8bit need an adapter. Add --use_peft.")
    for name in ("max_new_tokens", "finetune_learning_rate", "finetune_epochs", "cpu_threads"):
        if getattr(options, name) is not None and getattr(options, name) <= 0:
            raise InputError(f"--{name} must be above 0.")
    if args.eval_strategy != "no":
        raise InputError("This example evaluates once, after unlearning. Leave out --eval_strategy.")
    if os.environ.get("FSDP_STATE_DICT_TYPE", "FULL_STATE_DICT") != "FULL_STATE_DICT":
        raise InputError("This example reads back the models it saves. Set fsdp_state_dict_type to FULL_STATE_DICT.")
    if args.deepspeed_plugin is not None and args.deepspeed_plugin.zero_stage == 3:
        raise InputError("This example evaluates in one process, which ZeRO-3 does not allow. Use FSDP or ZeRO-2.")
