"""The models of an experiment: opens those that are named, and fine-tunes and caches those that are missing."""

import logging
import os
from typing import Any

import torch
from datasets import Dataset
from transformers import PreTrainedModel, TrainingArguments, set_seed
from trl import ModelConfig

from .._transformers import CHECKPOINTING
from ..cache import cache_key, cache_root, model_identity
from ..config import FLATConfig
from ..data.texts import Text
from ..errors import InputError, name_rows
from ..methods import method_of
from ..models.context import position_limit
from ..models.loading import Checkpoint, load_tokenizer, weight_options
from ..models.preparing import disable_dropout
from ..outputs import check_writable
from ..templates import add_templates
from ..templates.bank import shared_template
from .finetuning import finetune
from .options import ModelOptions

logger = logging.getLogger(__name__)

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
_RUN_SETTINGS = ("use_cpu", CHECKPOINTING, "disable_tqdm", "dataloader_pin_memory", "ddp_timeout")


class ModelStore:
    """The constructor checks every model's name, so that a mistake shows before the long work."""

    def __init__(self, options: ModelOptions, args: FLATConfig, model_args: ModelConfig) -> None:
        self.options = options
        self.args = args
        self.model_args = model_args
        self.cache = cache_root(options.cache_dir)
        if options.base_model_name_or_path:
            check_writable(self.cache, "--cache_dir")
        names = (model_args.model_name_or_path, options.base_model_name_or_path, options.retrained_model_name_or_path)
        self._first = next(name for name in names if name)
        contexts = [position_limit(self._open(name).config) for name in names if name]
        self.context = min(filter(None, contexts), default=None)
        tokenizer = options.tokenizer_name_or_path or self._first
        self.tokenizer = load_tokenizer(tokenizer, **self._hub_options(tokenizer))

    def load_options(self, name: str) -> dict[str, Any]:
        """The arguments of `from_pretrained` for one of the models."""
        return {**self._hub_options(name), **weight_options(self.model_args, self.args.model_init_kwargs)}

    def _hub_options(self, name: str) -> dict[str, Any]:
        revision = self.model_args.model_revision if name == self._first else None
        return {"revision": revision, "trust_remote_code": self.args.trust_remote_code}

    def _open(self, name: str) -> Checkpoint:
        return Checkpoint(name, **self._hub_options(name))

    def load(self, name: str, device: str | torch.device | None = None) -> PreTrainedModel:
        """Load a whole model, or an adapter with its base, on the CPU or on `device`."""
        return self._open(name).load(**self._weight_options(device))

    def _weight_options(self, device: str | torch.device | None) -> dict[str, Any]:
        return {**weight_options(self.model_args, self.args.model_init_kwargs), "device_map": device}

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
        self.args.distributed_state.wait_for_everyone()
        if cached:
            logger.info("Using the cached %s model in %s", label, folder)
            return str(folder)
        logger.info("Fine-tuning %s on %d rows into the %s model, to be cached in %s", base, len(texts), label, folder)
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
        model = self._open(base).load_for_training(train_adapter=False, **self._weight_options(None))
        if self.args.disable_dropout:
            disable_dropout(model)
        finetune(model, self.tokenizer, texts, args, folder)
        return str(folder)


def with_templates(forget: Dataset, style: str, args: FLATConfig) -> Dataset:
    """The rows with templates from the built-in bank, as `flat-trl unlearn` assigns them."""
    shared = shared_template(style) if method_of(args).shares_template else None
    return add_templates(forget, style, seed=args.seed, templates=shared)
