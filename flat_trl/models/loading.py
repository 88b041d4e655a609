"""Opens a model or an adapter, from a folder or the Hub. Its name is checked long before its weights are read."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import release_memory
from peft import PeftConfig
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoTokenizer,
    PreTrainedModel,
    PreTrainedTokenizerBase,
    ProcessorMixin,
)
from transformers.utils import cached_file, find_adapter_config_file
from trl import ModelConfig, get_quantization_config

from .._trl import model_accepts_images
from ..errors import InputError
from ..hub_names import is_hub_name
from .adapters import merged, with_adapter
from .devices import sharding_disabled
from .memory import is_out_of_memory
from .preparing import load_processing_class
from .weights import read_weights

_TOKENIZER_FILE = re.compile(r"token|vocab|tekken|\.model$")
_LONGEST_CAUSE = 2000  # characters. A library may list every weight.
_NAME_HINT = (
    "Give a model's or an adapter's folder, or its Hub name. For a gated or private model, get access on its page and "
    "run `hf auth login`."
)


class Checkpoint:
    """A saved model, or an adapter with its base model. The constructor reads its configuration, and no weights.

    Args:
        name: A folder or a Hub name.
        base: The model under an adapter, if it is not where the adapter says.
        revision: The branch, tag or commit of `name`.
        tokenizer: The folder or Hub name of a tokenizer to use in place of the model's own.
        trust_remote_code: Run code that comes with the model.
        base_hint: How the user can say where a base model is, if it cannot be found.

    Attributes:
        base: Where the whole weights are. A folder's path is absolute, since a new adapter records it.
    """

    def __init__(
        self,
        name: str,
        *,
        base: str | None = None,
        revision: str | None = None,
        tokenizer: str | None = None,
        trust_remote_code: bool = False,
        base_hint: str = "correct `base_model_name_or_path` in its adapter_config.json",
    ) -> None:
        self.name = os.path.expanduser(name)
        self._revision = revision
        self._tokenizer_name = tokenizer
        self.trusts_code = trust_remote_code
        _check_place(self.name, _NAME_HINT)
        with _opening(self.name, _NAME_HINT):
            self.is_adapter = find_adapter_config_file(self.name, revision=revision) is not None
            self.adapter = PeftConfig.from_pretrained(self.name, revision=revision) if self.is_adapter else None
        home, hint = self.name, _NAME_HINT
        self.base_revision = revision
        # As in `from_pretrained`, whole weights beside an adapter are its base, whatever the adapter says.
        if self.adapter is not None and not os.path.exists(os.path.join(self.name, "config.json")):
            home = os.path.expanduser(base or self.adapter.base_model_name_or_path or "Its base model")
            self.base_revision = None if base else self.adapter.revision
            hint = f"The adapter {self.name} needs it: {base_hint}."
            _check_place(home, hint)
        self.base = os.path.abspath(home) if os.path.isdir(home) else home
        with _opening(home, hint):
            self.config = AutoConfig.from_pretrained(
                self.base, revision=self.base_revision, trust_remote_code=trust_remote_code
            )
        if self.config.is_encoder_decoder:
            raise InputError(f"{home} is an encoder-decoder. Give a causal language model.")

    @cached_property
    def tokenizer(self) -> PreTrainedTokenizerBase:
        """The tokenizer that is saved with it, or else that of an adapter's base model."""
        if self._tokenizer_name:
            return load_tokenizer(self._tokenizer_name, trust_remote_code=self.trusts_code)
        try:
            return load_tokenizer(self.name, self._revision, self.trusts_code)
        except InputError:
            if not self.is_adapter:
                raise
        return load_tokenizer(self.base, self.base_revision, self.trusts_code)

    @property
    def stored_dtype(self) -> torch.dtype | None:
        """That of the whole weights on disk, if it is a half precision."""
        dtype = self.config.dtype or self.config.get_text_config().dtype
        return dtype if dtype in (torch.bfloat16, torch.float16) else None

    @property
    def stored_bits(self) -> int | None:
        """Of a weight, if the model is stored quantised and stays so in memory. TRL loads FP8 and MXFP4 dequantised."""
        stored = self.config.to_dict().get("quantization_config") or {}
        if stored.get("quant_method") in (None, "fp8", "mxfp4"):
            return None
        return 8 if stored.get("load_in_8bit") or stored.get("bits") == 8 else 4

    @property
    def is_quantized(self) -> bool:
        return self.stored_bits is not None

    def find_tokenizer(self) -> PreTrainedTokenizerBase | None:
        try:
            return self.tokenizer
        except InputError:
            return None

    def processing_class(self, model: PreTrainedModel) -> PreTrainedTokenizerBase | ProcessorMixin:
        """What to save with `model`: one that also takes images needs its whole processor."""
        if self._tokenizer_name or not model_accepts_images(model):
            return self.tokenizer
        with _opening(self.base, _NAME_HINT):
            return load_processing_class(model, self.trusts_code, self.base_revision)

    def weight_files(self) -> list[list[Path]]:
        """Those of the model, or of the adapter and then of its base. For a Hub name, those that have been loaded."""
        places = [(self.name, "adapter_config.json", self._revision)] if self.is_adapter else []
        places.append((self.base, "config.json", self.base_revision))
        folders = (Path(cached_file(name, file, revision=revision)).parent for name, file, revision in places)
        return [sorted(folder.glob("*.safetensors")) or sorted(folder.glob("*model*.bin")) for folder in folders]

    def load(self, dequantized: bool = False, **options: Any) -> PreTrainedModel:
        """Read the whole model into this process, for inference. The `options` are those of `from_pretrained`."""
        release_memory()  # how a model is spread depends on what is free
        with sharding_disabled():
            return self._read(options, False, dequantized).eval()

    def load_for_training(self, train_adapter: bool, **options: Any) -> PreTrainedModel:
        """Read the model as the launch shards it. An adapter that is not to be trained further is merged."""
        model = self._read(options, trainable=train_adapter)
        return merged(model).requires_grad_(True) if self.is_adapter and not train_adapter else model

    def _read(self, given: Mapping[str, Any], trainable: bool, dequantized: bool = False) -> PreTrainedModel:
        architecture = None if self.config.architectures else AutoModelForCausalLM
        options = {"device_map": None, "revision": self.base_revision, "trust_remote_code": self.trusts_code, **given}
        with _opening(self.name, "Check that its files are whole, and the options that say how it is loaded."):
            model = read_weights(self.base, architecture, **options)
            if not model.can_generate():
                raise InputError(f"{self.base} is a {type(model).__name__}. Give a causal language model.")
            if dequantized and self.is_quantized:
                model = model.dequantize()
            if not self.is_adapter:
                return model
            model = with_adapter(model, self.name, self._revision, trainable)
        model.active_peft_config.base_model_name_or_path = self.base
        return model


def weight_options(
    model_args: ModelConfig, overrides: Mapping[str, Any] | None = None, quantized: bool = False
) -> dict[str, Any]:
    """TRL's model flags as options of `from_pretrained`. `overrides` are a config's `model_init_kwargs`."""
    options = {"dtype": model_args.dtype, "attn_implementation": model_args.attn_implementation, **(overrides or {})}
    with _opening("The quantised model", "Install the quantization extra."):
        computing = replace(model_args, dtype="bfloat16") if model_args.dtype == "auto" else model_args
        if quantized and (quantization := get_quantization_config(computing)):
            options["quantization_config"] = quantization
    return options


def load_tokenizer(
    name: str,
    revision: str | None = None,
    trust_remote_code: bool = False,
    hint: str = "Give the folder or Hub name of one as --tokenizer_name_or_path.",
) -> PreTrainedTokenizerBase:
    if os.path.isdir(folder := os.path.expanduser(name)) and not any(map(_TOKENIZER_FILE.search, os.listdir(folder))):
        raise InputError(f"{name} has no tokenizer. {hint}")
    with _opening(f"The tokenizer of {name}", hint):
        tokenizer = AutoTokenizer.from_pretrained(
            os.path.expanduser(name), revision=revision, trust_remote_code=trust_remote_code
        )
    # Where the files are missing, transformers makes up a tokenizer with no vocabulary.
    if not tokenizer.decode(tokenizer.encode("the", add_special_tokens=False), skip_special_tokens=True).strip():
        raise InputError(f"{name} has no tokenizer. {hint}")
    return tokenizer


def _check_place(name: str, hint: str) -> None:
    if not os.path.isdir(name):
        if not is_hub_name(name):
            raise InputError(f"{name} is not a folder. {hint}")
        return
    files = list(Path(name).iterdir())
    faults = []
    if not any(file.name in ("config.json", "adapter_config.json") for file in files):
        faults.append("has no config.json")
    if not any(file.suffix in (".safetensors", ".bin") for file in files):
        faults.append("holds no weights")
    if faults:
        raise InputError(f"{name} {' and '.join(faults)}. {hint}")


@contextmanager
def _opening(name: str, hint: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each file format and each back end raises its own
        if is_out_of_memory(error):
            raise InputError(f"{name} does not fit in memory. Try --dtype bfloat16, then --load_in_4bit.") from error
        raise InputError(f"{name} cannot be loaded. {hint}\n{str(error)[:_LONGEST_CAUSE]}") from error
