"""What happens to a text that is longer than the model's context."""

from bisect import bisect_left
from typing import TYPE_CHECKING

from ..data.texts import Text

if TYPE_CHECKING:
    from transformers import PreTrainedConfig, PreTrainedModel


def context_length(config: "PreTrainedConfig") -> int | None:
    """The most tokens that the model was built for. Rotary positions run past it, but give meaningless scores."""
    config = config.get_text_config()
    length = getattr(config, "max_position_embeddings", None) or getattr(config, "max_seq_len", None)
    rope = getattr(config, "rope_parameters", None) or {}
    if length and rope.get("rope_type") == "yarn" and rope.get("factor"):
        # YaRN stretches the context without always saying so in `max_position_embeddings`.
        return max(length, int(rope["factor"] * rope.get("original_max_position_embeddings", length)))
    return length


def virtual_tokens(model: "PreTrainedModel") -> int:
    """The positions that prompt tuning and its kin put before every text."""
    return getattr(getattr(model, "active_peft_config", None), "num_virtual_tokens", None) or 0


def model_context(model: "PreTrainedModel") -> int | None:
    """The most tokens of a text that `model` takes at once."""
    length = context_length(model.config)
    return None if length is None else length - virtual_tokens(model)


def windows(text: Text, length: int, stride: int, bos: int | None) -> list[Text]:
    """Cover the targets of `text`, each once, with windows of `length` tokens that move on by `stride`."""
    head = int(text.ids[0] == bos)  # many models are lost without their BOS token, so each window starts with it
    stride = max(1, min(stride, length - head - 1))
    parts, done = [], 0
    for end in [*range(length, len(text.ids), stride), len(text.ids)]:
        shift = max(0, end - length)
        reached = bisect_left(text.targets, end)
        if reached > done:
            ids = text.ids[:head] + text.ids[shift + head : end]
            parts.append(Text(ids, [target - shift for target in text.targets[done:reached]], text.group))
        done = reached
    return parts


def fit_prompt(ids: list[int], new_tokens: int, context: int | None, bos: int | None) -> list[int]:
    """Drop the start of a prompt, but for its BOS token, until `new_tokens` more fit or it fills half the context."""
    if context is None:
        return ids
    room = max(context - new_tokens, context // 2)
    head = int(ids[0] == bos)
    return ids if len(ids) <= room else ids[:head] + ids[len(ids) - room + head :]


def position_limit(config: "PreTrainedConfig") -> int | None:
    """The most tokens that a model with a table of positions can take. Rotary positions have no hard end.

    The trainer refuses only rows past this, as `DPOTrainer` would fail on them. What measures uses `context_length`.
    """
    config = config.get_text_config()
    return None if getattr(config, "rope_parameters", None) else getattr(config, "max_position_embeddings", None)
