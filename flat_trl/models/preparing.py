"""Readies a model and its tokenizer for the trainer, which takes a model's name exactly as `DPOTrainer` does."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from accelerate.utils import is_peft_model
from peft import PeftConfig, get_peft_model
from peft.tuners.tuners_utils import BaseTunerLayer
from transformers import (
    AutoProcessor,
    AutoTokenizer,
    BitsAndBytesConfig,
    PreTrainedConfig,
    PreTrainedModel,
    PreTrainedTokenizerBase,
    ProcessorMixin,
)
from transformers.pytorch_utils import Conv1D
from trl import DPOConfig

from .._transformers import checkpoints_reentrantly
from .._trl import model_accepts_images
from ..errors import InputError
from .devices import training_device_map
from .weights import keep_trainable_format, read_weights

# OPT, Llama and others keep some dropout rates as plain numbers, which `nn.Dropout.p = 0` does not reach.
_DROPOUT_RATES = ("dropout", "attention_dropout", "activation_dropout", "hidden_dropout", "layerdrop")
# PEFT takes a layer of one of these names, even a shared expert's, for the fused experts.
_EXPERT_NAMES = ("gate", "gate_proj", "up_proj", "down_proj", "w1", "w2", "w3")


def load_model(
    model: str | os.PathLike[str] | PreTrainedModel,
    args: DPOConfig,
    quantization_config: BitsAndBytesConfig | None = None,
) -> PreTrainedModel:
    """Load `model` if it is a name or a folder, with `args.model_init_kwargs`. An instance is returned as it is."""
    if not isinstance(model, str | os.PathLike):
        if quantization_config is not None:
            raise InputError(
                "`quantization_config` applies only while a model is loaded. Pass the model's name, or leave it out."
            )
        return model
    options = {"trust_remote_code": args.trust_remote_code, **(args.model_init_kwargs or {})}
    if quantization_config is not None:
        if "quantization_config" in options:
            raise InputError("`quantization_config` is set both as an argument and in `model_init_kwargs`. Keep one.")
        options["quantization_config"] = quantization_config
    options["device_map"] = training_device_map(args, options.get("device_map", "auto"))
    return read_weights(os.fspath(model), **options)


def load_processing_class(
    model: PreTrainedModel, trust_remote_code: bool, revision: str | None
) -> PreTrainedTokenizerBase | ProcessorMixin:
    """Load the tokenizer, or the processor, that was saved with `model`."""
    name = model.config.name_or_path
    if not name:
        raise InputError("The model was built from a config, so it has no tokenizer. Pass `processing_class`.")
    if model_accepts_images(model):
        with suppress(OSError):  # it was saved with its tokenizer alone, which is enough for text
            return AutoProcessor.from_pretrained(name, revision=revision, trust_remote_code=trust_remote_code)
    return AutoTokenizer.from_pretrained(name, revision=revision, trust_remote_code=trust_remote_code)


def set_pad_token(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, pad_token: str | None) -> None:
    """Pad with `pad_token`, else the tokenizer's own, else its end token. The vocabulary never grows."""
    vocabulary, size = tokenizer.get_vocab(), model.config.get_text_config().vocab_size
    # A model cannot be loaded with a padding token that was added to its tokenizer alone.
    own = tokenizer.pad_token if vocabulary.get(tokenizer.pad_token, size) < size else None
    pad_token = pad_token or own or tokenizer.eos_token
    if vocabulary.get(pad_token, size) >= size:
        raise InputError(f"The padding token {pad_token!r} is not in the vocabulary. Set `tokenizer.pad_token`.")
    tokenizer.pad_token = pad_token
    model.config.get_text_config().pad_token_id = tokenizer.pad_token_id
    model.generation_config.pad_token_id = tokenizer.pad_token_id


def ready_adapter(model: PreTrainedModel, peft_config: PeftConfig | None, args: DPOConfig) -> PreTrainedModel:
    """Wrap `model` in a new adapter if `peft_config` is given, and make any adapter trainable under `args`."""
    quantized = getattr(model, "is_loaded_in_4bit", False) or getattr(model, "is_loaded_in_8bit", False)
    keep_trainable_format(model)
    if peft_config is not None:
        if not isinstance(peft_config, PeftConfig):
            raise TypeError(f"`peft_config` must be a `peft.PeftConfig`, not {type(peft_config).__name__}.")
        if is_peft_model(model):
            raise InputError(
                "The model already has an adapter. Leave out `peft_config` to train that one, or merge it first with "
                "`model.merge_and_unload()`."
            )
        # ZeRO-3 cannot gather float32 adapters together with half-precision weights.
        zero3 = args.deepspeed_plugin is not None and args.deepspeed_plugin.zero_stage == 3
        model = get_peft_model(model, peft_config, autocast_adapter_dtype=quantized or not zero3)

    trainable = {name: p for name, p in model.named_parameters() if p.requires_grad}
    if not trainable:
        raise InputError("The model has no trainable weights. Load an adapter with `is_trainable=True`.")
    if is_peft_model(model) and checkpoints_reentrantly(args):
        model.enable_input_require_grads()  # or no gradient would reach an adapter inside a checkpointed layer
    if quantized and args.bf16:
        # QLoRA's recipe, as in TRL. DoRA's magnitudes move in steps too small for bfloat16.
        for name, parameter in trainable.items():
            if "lora_magnitude_vector" not in name:
                parameter.data = parameter.data.to(torch.bfloat16)
    return model


def has_adapter_layers(model: PreTrainedModel) -> bool:
    """PEFT adds them in place, and takes them out in place as it merges."""
    return any(isinstance(module, BaseTunerLayer) for module in model.modules())


def has_fused_experts(model: PreTrainedModel) -> bool:
    return any(weight.dim() == 3 and "experts" in name for name, weight in model.named_parameters())


def has_transposed_weights(model: PreTrainedModel) -> bool:
    """As GPT-2 has. PEFT warns unless `LoraConfig.fan_in_fan_out` says so."""
    return any(isinstance(module, Conv1D) for module in model.modules())


def linear_layers(model: PreTrainedModel) -> str:
    """A pattern for `LoraConfig.target_modules`. Unlike "all-linear", it leaves a mixture's fused experts out."""
    head = model.get_output_embeddings()
    layers = (
        name for name, own in model.named_modules() if isinstance(own, torch.nn.Linear | Conv1D) and own is not head
    )
    if has_fused_experts(model):
        layers = (name for name in layers if name.rpartition(".")[2] not in _EXPERT_NAMES)
    return "|".join(sorted({re.sub(r"\d+", r"\\d+", re.escape(name)) for name in layers}))


def disable_dropout(model: torch.nn.Module) -> None:
    """Set every dropout rate to 0."""
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
        for name in _DROPOUT_RATES:
            if isinstance(vars(module).get(name), float):
                setattr(module, name, 0.0)


def router_loss_weight(config: PreTrainedConfig, requested: float | None) -> float:
    """The weight of a mixture-of-experts model's load-balancing loss: as requested, else the model's own."""
    config = config.get_text_config()
    if hasattr(config, "output_router_logits"):
        return getattr(config, "router_aux_loss_coef", 0.0) if requested is None else requested
    if requested:
        raise InputError("`router_aux_loss_coef` is set, but the model is not a mixture of experts. Leave it unset.")
    return 0.0


def adapter_is_blank(model: PreTrainedModel) -> bool:
    """Whether `model` has a LoRA adapter that does nothing yet, so that switching it off gives today's model back."""
    if not is_peft_model(model):
        return False
    plain = all(
        config.peft_type == "LORA" and config.bias == "none" and config.init_lora_weights in (True, "gaussian")
        for config in model.peft_config.values()
    )
    starts = [weight for name, weight in model.named_parameters() if ".lora_B." in name or ".lora_embedding_A." in name]
    return plain and not any(weight.any() for weight in starts if not weight.is_meta)


@contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Inside, the model is in evaluation mode and records no gradients."""
    was_training = model.training
    model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        model.train(was_training)
