"""Opens a model or an adapter, from a folder or the Hub. Its name is checked long before its weights are read."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from accelerate.utils import release_memory
from peft import PeftConfig, PeftModel
from safetensors import SafetensorError
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer
from transformers.utils import find_adapter_config_file

from .._trl import create_model_from_path
from ..devices import whole_models
from ..errors import InputError

_CURE = "Give a model's or an adapter's folder, or its Hub name. For a gated model, run `hf auth login`."


class Checkpoint:
    """A saved model, or an adapter with its base model.

    Args:
        name: A folder or a Hub name.
        base: The model under an adapter, if it is not where the adapter says.
        revision: The branch, tag or commit of `name`.
        trust_remote_code: Run code that comes with the model.
    """

    def __init__(
        self, name: str, *, base: str | None = None, revision: str | None = None, trust_remote_code: bool = False
    ) -> None:
        self.name, self._revision, self._trust = os.path.expanduser(name), revision, trust_remote_code
        _check_place(self.name, _CURE)
        with _opening(self.name, _CURE):
            self.is_adapter = find_adapter_config_file(self.name, revision=revision) is not None
            adapter = PeftConfig.from_pretrained(self.name, revision=revision) if self.is_adapter else None
        self.base, self._base_revision, cure = self.name, revision, _CURE
        if adapter is not None:
            self.base = os.path.expanduser(base or adapter.base_model_name_or_path or "Its base model")
            self._base_revision = None if base else adapter.revision
            cure = f"The adapter {self.name} needs it: give its folder or Hub name as --base_model_name_or_path."
            _check_place(self.base, cure)
        with _opening(self.base, cure):
            self.config = AutoConfig.from_pretrained(
                self.base, revision=self._base_revision, trust_remote_code=trust_remote_code
            )

    def tokenizer(self) -> Any:
        """The tokenizer saved with it, else that of its base model, else `None`."""
        for name, revision in {self.name: self._revision, self.base: self._base_revision}.items():
            try:
                return load_tokenizer(name, revision, self._trust)
            except InputError:
                continue
        return None

    def load(self, device_map: Any = None, **options: Any) -> Any:
        """Read the whole model, for inference. `device_map` is a device, or `"auto"` to spread it over all of them."""
        release_memory()
        architecture = None if self.config.architectures else AutoModelForCausalLM
        options |= {"device_map": device_map, "revision": self._base_revision, "trust_remote_code": self._trust}
        with _opening(self.name, "Check that its files are whole."), whole_models():
            model = create_model_from_path(self.base, architecture, **options)
            if not model.can_generate():
                raise InputError(f"{self.base} is a {type(model).__name__}. Give a causal language model.")
            if self.is_adapter:
                tokenizer = self.tokenizer()
                if tokenizer is not None and len(tokenizer) > model.get_input_embeddings().num_embeddings:
                    model.resize_token_embeddings(len(tokenizer))  # the adapter was trained with added tokens
                model = PeftModel.from_pretrained(model, self.name, revision=self._revision, torch_device="cpu")
        return model.eval()


def load_tokenizer(name: str, revision: str | None = None, trust_remote_code: bool = False) -> Any:
    cure = "Give the folder or Hub name of one as --tokenizer_name_or_path."
    with _opening(f"The tokenizer of {name}", cure):
        tokenizer = AutoTokenizer.from_pretrained(
            os.path.expanduser(name), revision=revision, trust_remote_code=trust_remote_code
        )
    # Where the files are missing, transformers makes up a tokenizer with no vocabulary.
    if not tokenizer.decode(tokenizer.encode("the", add_special_tokens=False), skip_special_tokens=True).strip():
        raise InputError(f"{name} has no tokenizer. {cure}")
    return tokenizer


def _check_place(name: str, cure: str) -> None:
    if os.path.isdir(name):
        if not any(path.suffix in (".safetensors", ".bin") for path in Path(name).iterdir()):
            raise InputError(f"{name} holds no weights. {cure}")
    elif os.path.exists(name) or not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name):
        raise InputError(f"{name} is not a folder. {cure}")


@contextmanager
def _opening(name: str, cure: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, TypeError, ImportError, SafetensorError) as error:
        raise InputError(f"{name} cannot be loaded. {cure}\n{error}") from error
