"""Which short cuts give a model's exact results. Whatever is not known to be safe takes the plain path."""

import inspect
from dataclasses import dataclass

import torch
from accelerate.utils import is_peft_model
from transformers import PreTrainedModel

# Architectures in which tokens meet only through attention that obeys a 4D mask and explicit position ids.
# The tests compare each with the plain formula.
PACKABLE = frozenset(
    {
        "cohere",
        "gemma",
        "gemma2",
        "gemma3_text",
        "gpt2",
        "gpt_neox",
        "granite",
        "llama",
        "mistral",
        "mixtral",
        "olmo2",
        "opt",
        "phi",
        "phi3",
        "qwen2",
        "qwen2_moe",
        "qwen3",
        "qwen3_moe",
        "smollm3",
    }
)

# Architectures whose logits are a linear head's output, at most scaled and soft-capped. The tests compare these too.
LINEAR_HEAD = PACKABLE | {
    "bloom",
    "cohere2",
    "falcon_mamba",
    "glm4",
    "gpt_oss",
    "gptj",
    "granitemoe",
    "jamba",
    "lfm2",
    "mamba",
    "olmo3",
    "stablelm",
    "starcoder2",
}


@dataclass(frozen=True)
class Support:
    """What a model allows.

    Attributes:
        head_transform: The scale and the soft cap after a head that can be computed in slices, else `None`.
        selects_positions: The vocabulary projection can be limited to given positions.
        packing_obstacle: Why prompts cannot be shared, or `None` if they can.
        window: The sliding attention window. A 4D mask overrides it, so longer texts are not packed.
    """

    head_transform: tuple[float, float | None] | None
    selects_positions: bool
    packing_obstacle: str | None
    window: int | None

    def __str__(self) -> str:
        body = f"padded rows ({self.packing_obstacle})" if self.packing_obstacle else "packed rows, each prompt once"
        if self.head_transform:
            return f"{body}; logits for response positions only, a slice of the vocabulary at a time"
        return f"{body}; logits for {'response positions only' if self.selects_positions else 'all positions'}"


def inspect_model(model: PreTrainedModel, aux_loss: bool, may_slice_head: bool = True) -> Support:
    """Work out the `Support` of a `PreTrainedModel` or `PeftModel`."""
    adapters = list(model.peft_config.values()) if is_peft_model(model) else []
    base = model.get_base_model() if adapters else model
    config = base.config

    # Remote code and patching libraries reuse a `model_type` with a forward pass of their own.
    forward = inspect.unwrap(type(base).forward)
    stock = forward.__module__.startswith("transformers.models.") and not hasattr(config, "unsloth_version")
    # This helper of transformers is what lets `logits_to_keep` be a boolean mask.
    has_helper = hasattr(inspect.getmodule(forward), "slice_logits_to_keep")
    selects = stock and has_helper and "logits_to_keep" in inspect.signature(forward).parameters

    obstacle = None
    if not stock or config.model_type not in PACKABLE or getattr(config, "use_bidirectional_attention", False):
        obstacle = f"{type(base).__name__} is not known to be safe to pack"
    elif config._attn_implementation not in ("eager", "sdpa"):
        obstacle = f"{config._attn_implementation} takes no dense mask"
    elif any(a.peft_type != "LORA" or getattr(a, "alora_invocation_tokens", None) for a in adapters):
        obstacle = "the adapter is not plain LoRA"
    elif aux_loss:
        obstacle = "the router's auxiliary loss counts the prompt once for each response"

    virtual_tokens = any(adapter.is_prompt_learning for adapter in adapters)
    sliced = may_slice_head and stock and config.model_type in LINEAR_HEAD and not virtual_tokens
    return Support(
        head_transform=_head_transform(base) if sliced else None,
        selects_positions=selects and not virtual_tokens,
        packing_obstacle=obstacle,
        window=getattr(config, "sliding_window", None) or None,
    )


def _head_transform(model: PreTrainedModel) -> tuple[float, float | None] | None:
    head = model.get_output_embeddings()
    config = model.config
    # An adapter, quantization, a hook or tensor parallelism makes the head more than one matrix product.
    if type(head) is not torch.nn.Linear or head._forward_hooks or type(head.weight) is not torch.nn.Parameter:
        return None
    family, scale = config.model_type, 1.0
    if family.startswith("cohere"):
        scale = config.logit_scale
    elif family.startswith("granite"):
        scale = 1 / config.logits_scaling
    return scale, config.final_logit_softcapping if family in ("gemma2", "gemma3_text") else None
