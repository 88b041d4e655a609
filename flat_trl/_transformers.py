"""What transformers has renamed within the versions that we support."""

from typing import Any

from transformers import TrainingArguments
from transformers.modeling_outputs import CausalLMOutputWithPast

CACHE = "cache" if "cache" in CausalLMOutputWithPast.__dataclass_fields__ else "past_key_values"
_RENAMED = hasattr(TrainingArguments, "activation_checkpointing")
CHECKPOINTING = "activation_checkpointing" if _RENAMED else "gradient_checkpointing"


def checkpoints_activations(args: Any) -> bool:
    return bool(getattr(args, CHECKPOINTING))


def checkpoints_reentrantly(args: Any) -> bool:
    return checkpoints_activations(args) and bool((getattr(args, f"{CHECKPOINTING}_kwargs") or {}).get("use_reentrant"))


def checkpoint_activations(model: Any) -> None:
    getattr(model, f"{CHECKPOINTING}_enable")({"use_reentrant": False})
