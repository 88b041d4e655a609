"""A model that is in memory already, where a `Checkpoint` could stand."""

import copy
import os
from typing import Any, TypeAlias

from accelerate.utils import extract_model_from_parallel, is_peft_model
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..errors import InputError
from .adapters import merged
from .loading import Checkpoint, load_tokenizer

Name: TypeAlias = str | os.PathLike[str]


class Loaded:
    """Without a `tokenizer`, it takes that of the folder or Hub name which the model came from."""

    name = "The model in memory"
    stored_dtype = base_revision = None

    def __init__(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase | None) -> None:
        self.model, self.config, self.base = model, model.config, model.config.name_or_path
        self.is_adapter, self.is_quantized = is_peft_model(model), bool(getattr(model, "is_quantized", False))
        self.adapter = model.active_peft_config if self.is_adapter else None
        if tokenizer is None and not self.base:
            raise InputError("The model was built from a config, so it has no tokenizer. Pass `tokenizer`.")
        self.tokenizer = load_tokenizer(self.base, hint="Pass `tokenizer`.") if tokenizer is None else tokenizer

    def find_tokenizer(self) -> PreTrainedTokenizerBase:
        return self.tokenizer

    def processing_class(self, model: PreTrainedModel) -> PreTrainedTokenizerBase:
        return self.tokenizer

    def load(self, **options: Any) -> PreTrainedModel:
        """The model itself, whatever the `options`."""
        return self.model

    def load_for_training(self, train_adapter: bool, **options: Any) -> PreTrainedModel:
        return merged(self.model).requires_grad_(True) if self.is_adapter and not train_adapter else self.model

    def copy(self) -> PreTrainedModel:
        """One that may be altered. It lacks the mixed precision in which a trainer has wrapped `forward`."""
        return extract_model_from_parallel(copy.deepcopy(self.model), keep_fp32_wrapper=False)

    def load_options(self) -> dict[str, Any]:
        """Those with which another model is loaded as this one is, since precision alone changes replies."""
        options = {"dtype": self.model.dtype, "device_map": getattr(self.model, "hf_device_map", self.model.device)}
        quantization = getattr(self.config, "quantization_config", None)
        return options | ({"quantization_config": quantization} if quantization else {})


Source: TypeAlias = Checkpoint | Loaded


def if_loaded(model: PreTrainedModel | Name, tokenizer: PreTrainedTokenizerBase | None) -> Loaded | None:
    return None if isinstance(model, str | os.PathLike) else Loaded(model, tokenizer)
