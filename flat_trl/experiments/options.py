"""The options that all experiments share: where their models come from."""

from dataclasses import dataclass, replace
from typing import TypeVar

from datasets import Dataset
from trl import ModelConfig

from ..config import FLATConfig
from ..errors import InputError, check_positive
from ..flags import option
from ..methods import method_of
from ..models.devices import check_saves_whole
from ..templates import add_templates
from ..templates.bank import shared_template

SMALL_MODEL = "distilbert/distilgpt2"


@dataclass
class ModelOptions:
    """Beside `model_name_or_path`, the original model, which knows the forget set."""

    base_model_name_or_path: str | None = option(
        None,
        f"The model to fine-tune into the original and the retrained one. {SMALL_MODEL} if no model is named at all.",
        alias="--finetune_from",
    )
    retrained_model_name_or_path: str | None = option(None, "A model that was trained without the forget set.")
    tokenizer_name_or_path: str | None = option(None, "By default, that of the fine-tuned model, else the base model.")
    finetune_learning_rate: float = option(3e-4, "The learning rate of fine-tuning.")
    finetune_epochs: float = option(6.0, "Epochs of fine-tuning. Its batch size is that of unlearning.")
    cache_dir: str | None = option(None, "Where fine-tuned models are kept. By default ~/.cache/flat-trl.")
    cpu_threads: int | None = option(None, "Threads on a CPU. By default all cores, under `accelerate launch` too.")


Options = TypeVar("Options", bound=ModelOptions)


def checked(options: Options, args: FLATConfig, model: ModelConfig) -> Options:
    """Refuse what no experiment can do, and return the options with the default model if none is named."""
    check_positive(
        finetune_learning_rate=options.finetune_learning_rate,
        finetune_epochs=options.finetune_epochs,
        cpu_threads=options.cpu_threads,
    )
    if args.eval_strategy != "no":
        raise InputError("This example evaluates once, after unlearning. Leave out --eval_strategy.")
    check_saves_whole(args)
    if model.model_name_or_path or options.base_model_name_or_path:
        return options
    return replace(options, base_model_name_or_path=SMALL_MODEL)


def with_templates(forget: Dataset, style: str, args: FLATConfig) -> Dataset:
    """The rows with templates from the built-in bank, as `flat-trl unlearn` assigns them."""
    shared = shared_template(style) if method_of(args).shares_template else None
    return add_templates(forget, style, seed=args.seed, templates=shared)
