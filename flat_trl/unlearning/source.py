"""A model to load: a Hub name or a folder, of whole weights or of an adapter."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from peft import PeftConfig, PeftModel
from transformers import AutoConfig, AutoTokenizer
from transformers.utils import find_adapter_config_file, has_file
from trl import ModelConfig, get_quantization_config

from .._trl import create_model_from_path, model_accepts_images
from ..config import FLATConfig
from ..errors import InputError
from ..models import load_processing_class
from ..publishing.files import hub_name

_ACCESS = "Check the name. For a gated or private model, get access on its page and run `hf auth login`."


class Source:
    """Building this reads the configuration and the tokenizer but no weights, so that a wrong name shows at once.

    Attributes:
        base: Where the whole weights are. A folder is absolute, since an adapter records it.
        adapter: Where the adapter is, if there is one.
    """

    def __init__(self, name: str, revision: str | None, args: FLATConfig, model_args: ModelConfig) -> None:
        self._args, self._model_args = args, model_args
        self.base, self.base_revision = _located(name), revision
        self.adapter: str | None = None
        self._revision = revision
        with _loading(name):
            if find_adapter_config_file(self.base, revision=revision):
                adapter = PeftConfig.from_pretrained(self.base, revision=revision)
                if adapter.is_prompt_learning or not adapter.base_model_name_or_path:
                    raise InputError(f"{name} is a soft prompt, or an adapter that names no base. Give a whole model.")
                self.adapter, self.base_revision = self.base, adapter.revision
                name = f"{adapter.base_model_name_or_path}, the base model of the adapter {name},"
                self.base = _located(adapter.base_model_name_or_path, name)
        trust = {"trust_remote_code": args.trust_remote_code}
        with _loading(name):
            self.config = AutoConfig.from_pretrained(self.base, revision=self.base_revision, **trust)
            own = self.adapter and has_file(self.adapter, "tokenizer_config.json", revision)
            home, version = (self.adapter, revision) if own else (self.base, self.base_revision)
            self.tokenizer = AutoTokenizer.from_pretrained(home, revision=version, **trust)
        if self.config.is_encoder_decoder:
            raise InputError(f"{name} is an encoder-decoder. Give a causal language model.")
        if len(self.tokenizer) <= len(self.tokenizer.all_special_ids) + 1:  # what transformers makes of no files
            raise InputError(f"{name} has no tokenizer. Save one beside the model with `tokenizer.save_pretrained`.")

    def load(self, quantized: bool, spread: bool, trainable: bool = False) -> Any:
        """Load the model with its adapter: `quantized` if the options ask for it, and `spread` over the GPUs."""
        options = {
            "revision": self.base_revision,
            "trust_remote_code": self._args.trust_remote_code,
            "dtype": self._model_args.dtype,
            "attn_implementation": self._model_args.attn_implementation,
            **(self._args.model_init_kwargs or {}),
        }
        if not spread or self._args.device.type == "cpu":
            options["device_map"] = None
        with _loading(self.adapter or self.base, "Check its files, and the options that say how it is loaded."):
            if quantized and (quantization := get_quantization_config(self._model_args)):
                options["quantization_config"] = quantization
            model = create_model_from_path(self.base, **options)
            if self.adapter is None:
                return model
            model = PeftModel.from_pretrained(
                model, self.adapter, is_trainable=trainable, revision=self._revision, torch_device="cpu"
            )
        model.active_peft_config.base_model_name_or_path = self.base
        return model

    def processing_class(self, model: Any) -> Any:
        """What to save with `model`: one that also takes images needs its whole processor."""
        if not model_accepts_images(model):
            return self.tokenizer
        with _loading(self.base):
            return load_processing_class(model, self._args.trust_remote_code, self.base_revision)


def _located(name: str, label: str | None = None) -> str:
    path = os.path.expanduser(name)
    if os.path.isdir(path):
        if not any(os.path.exists(os.path.join(path, file)) for file in ("config.json", "adapter_config.json")):
            raise InputError(f"{label or name} has no config.json. Give the folder that `save_pretrained` wrote.")
        return os.path.abspath(path)
    if hub_name(name) is None:  # a mistyped path is not sent to the Hub
        raise InputError(f"{label or name} is not a folder. Give a model's folder or its Hub name.")
    return name


@contextmanager
def _loading(name: str, cure: str = _ACCESS) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each file format and each back end raises its own
        raise InputError(f"{name} cannot be loaded. {cure}\n{error}") from error
