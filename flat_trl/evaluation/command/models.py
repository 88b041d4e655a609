"""Opens the models that a command measures."""

from collections.abc import Sequence
from typing import Any

from accelerate import PartialState
from trl import ModelConfig, get_quantization_config

from ...errors import InputError
from ..loading import Checkpoint, load_tokenizer
from .options import LoadOptions


def open_model(options: LoadOptions) -> Checkpoint:
    model = Checkpoint(
        options.model_name_or_path,
        base=options.base_model_name_or_path,
        revision=options.model_revision,
        trust_remote_code=options.trust_remote_code,
    )
    if options.base_model_name_or_path and not model.is_adapter:
        raise InputError(f"{model.name} is a whole model, not an adapter. Leave out --base_model_name_or_path.")
    return model


def shared_tokenizer(checkpoints: Sequence[Checkpoint], options: LoadOptions) -> Any:
    """The first one's tokenizer serves all models, since their scores are compared token for token."""
    if options.tokenizer_name_or_path:
        tokenizer = load_tokenizer(options.tokenizer_name_or_path, trust_remote_code=options.trust_remote_code)
    elif (tokenizer := checkpoints[0].tokenizer()) is None:
        raise InputError(f"{options.model_name_or_path} has no tokenizer. Give one as --tokenizer_name_or_path.")
    probe = "Question: Who wrote the 12 books?\nAnswer: Zoë"
    for checkpoint in checkpoints:
        own = checkpoint.tokenizer() or tokenizer
        same = own.encode(probe, add_special_tokens=False) == tokenizer.encode(probe, add_special_tokens=False)
        if not same or tokenizer.vocab_size > checkpoint.config.get_text_config().vocab_size:
            raise InputError(
                f"{checkpoint.name} does not use the tokenizer of {tokenizer.name_or_path}. Give models of one family."
            )
    return tokenizer


def load_options(options: LoadOptions, state: PartialState) -> dict[str, Any]:
    if options.device_map and state.num_processes > 1:
        raise InputError("Each process holds a whole model. For --device_map, start one, without `accelerate launch`.")
    spreads = state.num_processes == 1 and state.device.type not in ("cpu", "mps")
    chosen = {
        "device_map": options.device_map or ("auto" if spreads else state.device),
        "dtype": options.dtype,
        "attn_implementation": options.attn_implementation,
    }
    if options.load_in_4bit:
        chosen["quantization_config"] = get_quantization_config(ModelConfig(dtype=options.dtype, load_in_4bit=True))
    return chosen
