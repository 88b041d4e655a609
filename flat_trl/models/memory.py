"""How much memory training takes by an estimate, how much is free, and what to do when it runs out.

examples/benchmarks/memory.py checks the estimate on small models.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import psutil
import torch
from transformers import AutoModelForCausalLM, PreTrainedConfig

from ..errors import InputError

MEASURING_ADVICE = "Try, in this order: --dtype bfloat16; --batch_size 1; --load_in_4bit."

_HEAD_BYTES = 2**27  # what the scorer keeps of the logits for the backward pass
_QUANTIZED_BYTES = {4: 0.5625, 8: 1.0}  # for each weight, with its share of the scales
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory")

# The `auto` preset
PRESET_TOKENS = 1500  # in a step, beside its rows
_MATRICES, _WIDEST_EXACT, _SKETCH = 12, 4096, 2048


@dataclass(frozen=True)
class Shape:
    """`body` counts the weights of the layers, and `ends` those of the embeddings and the head."""

    body: int
    ends: int
    layers: int
    width: int
    inner: int

    @classmethod
    def of(cls, config: PreTrainedConfig, trust_remote_code: bool = False) -> "Shape":
        with torch.device("meta"):
            model = AutoModelForCausalLM.from_config(copy.deepcopy(config), trust_remote_code=trust_remote_code)
        text = config.get_text_config()
        ends = (1 if getattr(text, "tie_word_embeddings", False) else 2) * text.vocab_size * text.hidden_size
        inner = getattr(text, "intermediate_size", None)
        inner = inner if isinstance(inner, int) else 4 * text.hidden_size
        return cls(model.num_parameters() - ends, ends, text.num_hidden_layers, text.hidden_size, inner)


@dataclass(frozen=True)
class Training:
    """`lora_rank` is 0 without an adapter, which is taken to be on every linear layer."""

    value_bytes: int
    tokens: int
    lora_rank: int = 0
    quantized_bits: int | None = None
    checkpointing: bool = True
    is_preset: bool = False
    second_model: bool = False


def estimate(shape: Shape, run: Training) -> float:
    """The bytes at the peak of a step with AdamW, or with the preset's optimizer."""
    value, width, inner = run.value_bytes, shape.width, shape.inner
    weights = _QUANTIZED_BYTES.get(run.quantized_bits or 0, value) * shape.body + value * shape.ends
    adapter = 4 * shape.layers * run.lora_rank * (11 * width + 3 * inner)
    layer = 10 * width + 6 * inner  # the values that one keeps of each token
    kept = shape.layers * width + layer if run.checkpointing else shape.layers * layer
    activations = value * run.tokens * kept
    if run.is_preset:
        matrices = min(_MATRICES, shape.layers)
        covariances = 4 * matrices * inner * (inner if inner <= _WIDEST_EXACT else _SKETCH)  # until the first step
        # The matrices' gradients, what rounding drops, and what the optimizer keeps of each token
        weight_states = 0 if adapter else 2 * value * matrices * width * inner
        states = max(covariances, weight_states + matrices * run.tokens * (4 * width + value * inner))
    else:
        states = 3 * (adapter or value * (shape.body + shape.ends))  # gradients and two moments
    return weights * (1 + run.second_model) + adapter + states + activations + _HEAD_BYTES


def free_bytes(device: torch.device, every_device: bool) -> int | None:
    """What is free on `device`, or on all of its kind. It is `None` for a kind that does not tell."""
    if device.type == "cpu":
        return int(psutil.virtual_memory().available)
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory()
    module = torch.get_device_module(device.type)
    if not hasattr(module, "mem_get_info"):
        return None
    return sum(module.mem_get_info(one)[0] for one in (range(module.device_count()) if every_device else [device]))


def is_out_of_memory(error: BaseException) -> bool:
    """CUDA has a class of its own for it, and the others only a message."""
    is_told = isinstance(error, RuntimeError) and any(words in str(error) for words in _OUT_OF_MEMORY)
    return is_told or isinstance(error, torch.OutOfMemoryError)


@contextmanager
def if_out_of_memory(advice: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(f"The device ran out of memory. {advice}") from error
