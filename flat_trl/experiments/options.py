"""The options that all experiments share: where their models come from."""

from dataclasses import dataclass

from ..flags import option

SMALL_MODEL = "distilbert/distilgpt2"


@dataclass
class ModelOptions:
    """The models beside the original, which is --model_name_or_path and knows the forget set."""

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
