"""The command line of `examples/tofu.py`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import yaml
from trl import ModelConfig, TrlParser

from ..config import FLATConfig
from ..errors import InputError
from .storage import unused_folder

SMALL_MODEL = "distilbert/distilgpt2"
_FULL_RATE, _LORA_RATE = 2e-5, 4.3e-4
_EPOCHS, _SAMPLE_EPOCHS = 6.0, 14.0  # the sample has few rows, and so few steps in an epoch


def _option(default: Any, text: str) -> Any:
    return field(default=default, metadata={"help": text})


@dataclass
class TofuOptions:
    """The options beside `FLATConfig`'s and `ModelConfig`'s. `model_name_or_path` is a model that knows TOFU."""

    dataset_name: str | None = _option(None, "locuslab/TOFU, or a folder of its files. By default, the sample.")
    forget_split: str = _option("forget01", "forget01, forget05 or forget10.")
    max_forget_rows: int | None = _option(None, "Use only the first rows of the forget split.")
    max_retain_rows: int | None = _option(None, "Use only the first rows of the retain split.")
    max_eval_rows: int = _option(300, "Evaluate on the first rows of each of the four sets.")
    max_new_tokens: int = _option(200, "The longest generated answer.")
    base_model_name_or_path: str | None = _option(
        None,
        f"The model to fine-tune into the original and the retrained one. {SMALL_MODEL} if no model is named at all.",
    )
    retrained_model_name_or_path: str | None = _option(None, "A model that was fine-tuned without the forget split.")
    retain_logs: str | None = _option(None, "The logs of such a model (eval_log_aggregated.json), in its place.")
    tokenizer_name_or_path: str | None = _option(None, "By default, that of the fine-tuned model, else the base model.")
    prompt_format: str | None = _option(
        None,
        r"Text with {q} that ends in {a}, where \n is a line break; or 'chat'. By default the chat template if there "
        r"is one, else 'Question: {q}\nAnswer: {a}'.",
    )
    system_prompt: str | None = _option(None, "A system message, for a chat template.")
    chat_template_kwargs: dict[str, Any] | str | None = _option(None, "Variables for a chat template, as JSON.")
    finetune_learning_rate: float = _option(3e-4, "The learning rate of fine-tuning.")
    finetune_epochs: float = _option(6.0, "Epochs of fine-tuning. Its batch size is that of unlearning.")
    merge_adapter: bool = _option(False, "With --use_peft, also save the merged model, in OUTPUT_DIR/merged.")
    cache_dir: str | None = _option(None, "Where fine-tuned models are kept. By default ~/.cache/flat-trl.")
    cpu_threads: int | None = _option(None, "Threads on a CPU. By default all cores, under `accelerate launch` too.")


def parse(argv: Sequence[str] | None) -> tuple[TofuOptions, FLATConfig, ModelConfig]:
    """Read the command line and any `--config` file. The defaults suit distilgpt2 on a CPU."""
    parser = TrlParser((TofuOptions, FLATConfig, ModelConfig), description="Unlearn TOFU authors with FLAT.")
    parser.set_defaults(
        output_dir=unused_folder("outputs/tofu"),
        learning_rate=None,
        num_train_epochs=None,
        lr_scheduler_type="constant",
        per_device_eval_batch_size=32,
        save_strategy="no",
    )
    try:
        options, args, model = parser.parse_args_and_config(argv)
        if isinstance(options.chat_template_kwargs, str):
            options.chat_template_kwargs = yaml.safe_load(options.chat_template_kwargs)
    except IndexError:
        raise InputError("--config needs the name of a YAML file.") from None
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"The options cannot be read: {error}") from error

    if args.learning_rate is None:
        args.learning_rate = _LORA_RATE if model.use_peft else _FULL_RATE
    if args.num_train_epochs is None:
        args.num_train_epochs = _SAMPLE_EPOCHS if options.dataset_name is None else _EPOCHS
    if options.prompt_format:
        options.prompt_format = options.prompt_format.replace(r"\n", "\n")  # a shell leaves it as two characters
    if not (model.model_name_or_path or options.base_model_name_or_path):
        options.base_model_name_or_path = SMALL_MODEL
    _check(options, args, model)
    return options, args, model


def _check(options: TofuOptions, args: FLATConfig, model: ModelConfig) -> None:
    if not isinstance(options.chat_template_kwargs, dict | None):
        raise InputError('--chat_template_kwargs must be a JSON object, such as {"date_string": "10 Apr 2025"}.')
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
