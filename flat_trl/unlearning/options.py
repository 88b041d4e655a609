"""Reads the arguments of `flat-trl unlearn`, fills in their defaults, and checks them."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from trl import ModelConfig

from .. import flags
from ..config import FLATConfig, with_lora_targets
from ..errors import InputError, check_positive
from ..methods import METHODS
from ..methods.auto.settings import Settings as PresetSettings
from ..models.devices import check_saves_whole
from .fields import UnlearnOptions

# Where these differ from `FLATConfig`'s.
_DEFAULTS = {
    "output_dir": "",  # there is none
    "learning_rate": None,  # derived, or as below
    "num_train_epochs": None,
    "dtype": None,  # chosen for the device
    "per_device_train_batch_size": None,
    "per_device_eval_batch_size": None,
    "lora_r": None,  # TRL's, or the preset's
    "lr_scheduler_type": "constant",
    "save_strategy": "no",
    "ddp_timeout": 86_400,  # the other processes wait while the first finds rows and writes templates
    "max_length": None,  # what is cut off is not forgotten
}
_FULL_RATE, _LORA_RATE, _EPOCHS = 3e-5, 5e-4, 6.0  # for a run that does not stop by itself
_PRESET_ROWS = 4  # in a step, beside its other examples


Settings = tuple[UnlearnOptions, FLATConfig, ModelConfig]
_GROUPS = (UnlearnOptions, FLATConfig, ModelConfig)


def parse(argv: Sequence[str], replays: bool = False) -> Settings:
    """Read the command line and any `--config` file, of `flat-trl unlearn` or of `flat-trl replay`."""
    description = (
        "Make a model forget: --model_name_or_path MODEL (--forget FILE | --forget_name NAME) --output_dir OUT. "
        "FLAT runs with --preset auto, which finds its own learning rate and stops by itself. With --preset paper or "
        f"another method, the defaults are {_EPOCHS:g} epochs at {_FULL_RATE:g}, or {_LORA_RATE:g} with --use_peft."
    )
    prog = "flat-trl replay" if replays else "flat-trl unlearn"
    return _with_defaults(flags.parse(_GROUPS, argv, description, prog, **_DEFAULTS), replays)


def from_keywords(keywords: dict[str, Any], replays: bool = False) -> Settings:
    """The same from a dict of the flags' names and values."""
    return _with_defaults(flags.from_keywords(_GROUPS, {**_DEFAULTS, **keywords}, "flat-trl unlearn"), replays)


def _with_defaults(parsed: tuple[Any, ...], replays: bool) -> Settings:
    options, args, model = parsed
    if replays and (options.forget or options.names or not options.ledger):
        raise InputError("Give --ledger, and no other request. See `flat-trl replay --help`.")
    options.replays = replays
    if model.dtype is None:
        model = replace(model, dtype="float32")
        options.left_open |= set() if "dtype" in (args.model_init_kwargs or {}) else {"dtype"}
    args = args.for_command(_LORA_RATE if model.use_peft else _FULL_RATE, _EPOCHS)
    if args.per_device_train_batch_size is None:
        is_preset = PresetSettings.of(args).replaces_optimizer(args)
        rows = _PRESET_ROWS if is_preset else FLATConfig.per_device_train_batch_size
        args = args.replaced(per_device_train_batch_size=rows)
        options.left_open.add("per_device_train_batch_size")
    if args.per_device_eval_batch_size is None:
        args = args.replaced(per_device_eval_batch_size=FLATConfig.per_device_eval_batch_size)
        options.left_open.add("per_device_eval_batch_size")
    if model.lora_r is None:
        model = replace(model, lora_r=ModelConfig.lora_r)
        has_targets = model.lora_target_modules or model.lora_target_parameters
        if model.use_peft and not has_targets and PresetSettings.of(args).replaces_optimizer(args):
            options.left_open.add("lora_r")
    _check_values({**vars(options), **vars(args), **vars(model)})
    _check_combination(options, args, model)
    return options, args, with_lora_targets(model, args)


def _check_values(values: dict[str, Any]) -> None:
    has_request = values["names"] or values["replays"]
    values = {**values, "forget": None} if has_request and not values["forget"] else values
    required = ("model_name_or_path", *["forget"] * (not has_request), "output_dir")
    if missing := [f"--{name}" for name in required if not values[name]]:
        raise InputError(f"Give {' and '.join(missing)}. See `flat-trl unlearn --help`.")
    for name in ("model_name_or_path", "forget", "retain", "holdout", "evaluation", "ledger", "hub_model_id"):
        if values[name] == "" or not isinstance(values[name], str | None):
            raise InputError(f"--{name} must be one name or path. In a --config file, put it in quotes.")
    counts = ("per_device_train_batch_size", "per_device_eval_batch_size", "gradient_accumulation_steps", "max_length")
    names = (
        "learning_rate",
        "num_train_epochs",
        "max_eval_rows",
        "max_new_tokens",
        "cpu_threads",
        *counts,
    )
    check_positive(**{name: values[name] for name in names})


def _check_combination(options: UnlearnOptions, args: FLATConfig, model: ModelConfig) -> None:
    if args.method == "reinforce":
        raise InputError("--method reinforce teaches a model the forget data better. Choose one that unlearns.")
    if METHODS[args.method].needs_retain and not options.retain:
        raise InputError(f"--method {args.method} trains on rows to keep. Give --retain FILE, or use --method flat.")
    if not model.use_peft and (options.merge_adapter or model.load_in_4bit or model.load_in_8bit):
        raise InputError("--merge_adapter, --load_in_4bit and --load_in_8bit need an adapter. Add --use_peft.")
    if model.lora_task_type != "CAUSAL_LM":
        raise InputError("Only a language model's adapter can be unlearned. Leave out --lora_task_type.")
    if args.eval_strategy != "no":
        raise InputError("The model is measured once, after unlearning. Leave out --eval_strategy.")
    check_saves_whole(args)
    if args.save_strategy == "no" and args.save_steps != FLATConfig.save_steps:
        warnings.warn("--save_steps has no effect without --save_strategy steps.", stacklevel=2)
    if args.hub_model_id and not args.push_to_hub:
        warnings.warn("--hub_model_id has no effect without --push_to_hub.", stacklevel=2)
