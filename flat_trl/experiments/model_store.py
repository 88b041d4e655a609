"""The models of an experiment: opens those that are named, and fine-tunes and caches those that are missing."""

import os
from typing import Any

from transformers import TrainingArguments, set_seed
from trl import ModelConfig

from .._trl import create_model_from_path
from ..config import FLATConfig
from ..data.texts import Text
from ..errors import InputError, name_rows
from ..evaluation.loading import Checkpoint, load_tokenizer
from ..models import context_limit, disable_dropout
from ..storage import cache_key, cache_root, check_writable, model_identity
from .finetuning import finetune
from .options import ModelOptions

# The settings of unlearning that also shape a fine-tuned model.
_SHARED_SETTINGS = (
    "per_device_train_batch_size",
    "gradient_accumulation_steps",
    "weight_decay",
    "bf16",
    "fp16",
    "optim",
    "seed",
)
# And those that say only how it is run.
_RUN_SETTINGS = ("use_cpu", "activation_checkpointing", "disable_tqdm", "dataloader_pin_memory", "ddp_timeout")


class ModelStore:
    """Building this checks every model's name, so that a mistake shows before the long work."""

    def __init__(self, options: ModelOptions, args: FLATConfig, model_args: ModelConfig) -> None:
        self.options, self.args, self.model_args = options, args, model_args
        self.cache = cache_root(options.cache_dir)
        if options.base_model_name_or_path:
            check_writable(self.cache, "--cache_dir")
        names = (model_args.model_name_or_path, options.base_model_name_or_path, options.retrained_model_name_or_path)
        self._first = next(name for name in names if name)
        contexts = [context_limit(self._open(name).config) for name in names if name]
        self.context = min(filter(None, contexts), default=None)
        tokenizer = options.tokenizer_name_or_path or self._first
        self.tokenizer = load_tokenizer(tokenizer, **self._hub_options(tokenizer))

    def load_options(self, name: str) -> dict[str, Any]:
        """The arguments of `from_pretrained` for one of the models."""
        return {
            "dtype": self.model_args.dtype,
            "attn_implementation": self.model_args.attn_implementation,
            **self._hub_options(name),
            **(self.args.model_init_kwargs or {}),
        }

    def _hub_options(self, name: str) -> dict[str, Any]:
        revision = self.model_args.model_revision if name == self._first else None
        return {"revision": revision, "trust_remote_code": self.args.trust_remote_code}

    def _open(self, name: str) -> Checkpoint:
        return Checkpoint(name, **self._hub_options(name))

    def load(self, name: str, device: Any = None) -> Any:
        """Load a whole model, or an adapter with its base, on the CPU or on `device`."""
        return self._open(name).load(**{**self.load_options(name), "device_map": device})

    def finetuned(self, task: str, label: str, texts: list[Text]) -> str:
        """Return the folder of the base model fine-tuned on `texts`, and train it unless it is cached."""
        base = self.options.base_model_name_or_path
        assert base is not None
        if too_long := [n for n, text in enumerate(texts) if self.context and len(text.ids) > self.context]:
            raise InputError(
                f"{name_rows('The fine-tuning data', too_long)}: longer than the model's {self.context} positions. "
                "Shorten the rows."
            )
        settings = {name: getattr(self.args, name) for name in _SHARED_SETTINGS}
        settings.update(
            learning_rate=self.options.finetune_learning_rate, num_train_epochs=self.options.finetune_epochs
        )
        key = cache_key(
            model_identity(base),
            self.load_options(base),
            texts,
            settings,
            self.args.world_size,
            self.args.disable_dropout,
        )
        folder = self.cache / f"{task}-{key}"

        cached = folder.is_dir()
        state = self.args.distributed_state
        state.wait_for_everyone()
        if cached:
            state.print(f"Using the cached {label} model in {folder}")
            return str(folder)
        state.print(f"Fine-tuning {base} on {len(texts)} rows into the {label} model, to be cached in {folder}")
        settings.update({name: getattr(self.args, name) for name in _RUN_SETTINGS})
        args = TrainingArguments(
            f"{folder}.partial-{os.getpid()}",
            save_strategy="no",
            logging_strategy="epoch",
            report_to="none",
            remove_unused_columns=False,
            **settings,
        )
        set_seed(args.seed)
        model = create_model_from_path(base, **{**self.load_options(base), "device_map": None})
        if self.args.disable_dropout:
            disable_dropout(model)
        finetune(model, self.tokenizer, texts, args, folder)
        return str(folder)
