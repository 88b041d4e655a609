"""Loads an adapter, merges it, and tells whether a server can load it."""

import warnings

import torch
from accelerate.utils import is_peft_model
from peft import PeftConfig, PeftModel, load_peft_weights
from peft.tuners.tuners_utils import BaseTunerLayer
from transformers import PreTrainedConfig, PreTrainedModel

# Fields of `LoraConfig` that vLLM or llama.cpp refuses, or overlooks
_NOT_SERVED = (
    "use_dora",
    "use_rslora",
    "rank_pattern",
    "alpha_pattern",
    "lora_bias",
    "modules_to_save",
    "trainable_token_indices",
)


def with_adapter(model: PreTrainedModel, name: str, revision: str | None, trainable: bool) -> PeftModel:
    """An adapter that was trained with added tokens brings embeddings of its own size."""
    embeddings = model.get_input_embeddings()
    place = next(path for path, module in model.named_modules() if module is embeddings)
    stored = load_peft_weights(name, device="cpu", revision=revision)
    ends = (f"{place}.weight", f"{place}.base_layer.weight", f"{place}.modules_to_save.weight")
    for size in {len(weight) for key, weight in stored.items() if key.endswith(ends)} - {embeddings.num_embeddings}:
        model.resize_token_embeddings(size, mean_resizing=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*Found (missing|unexpected) adapter keys")  # it would load as a blank one
        return PeftModel.from_pretrained(model, name, is_trainable=trainable, revision=revision, torch_device="cpu")


def merged(model: PreTrainedModel | PeftModel) -> PreTrainedModel:
    """The model with its adapter, if it has one, merged into its weights.

    Tied embeddings are parted where the adapter is on them, or each of the two would get the other's change too.
    """
    if not is_peft_model(model):
        return model
    ends = [model.get_input_embeddings(), model.get_output_embeddings()]
    first, head = (own.get_base_layer() if isinstance(own, BaseTunerLayer) else own for own in ends)
    if first.weight is head.weight and [first, head] != ends:
        head.weight = torch.nn.Parameter(head.weight.detach().clone(), head.weight.requires_grad)
    model = model.merge_and_unload()
    if model.get_input_embeddings().weight is not model.get_output_embeddings().weight:
        for config in (model.config, model.config.get_text_config()):
            config.tie_word_embeddings = False
    return model


def serving_obstacle(adapter: PeftConfig, config: PreTrainedConfig) -> str | None:
    """Why a server might give the original's answers with this adapter, or not load it at all."""
    causes = [f"has `{name}`" for name in _NOT_SERVED if getattr(adapter, name, None)]
    causes += ["is not LoRA"] * (adapter.peft_type != "LORA")
    causes += ["is on the language model inside a multimodal one"] * (config.get_text_config() is not config)
    return f"The adapter {causes[0]}, so vLLM or llama.cpp may refuse, weaken or ignore it." if causes else None
