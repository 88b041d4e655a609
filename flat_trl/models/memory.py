"""How much memory a run takes by an estimate, how much is free, and what to do when it runs out.

examples/benchmarks/memory.py holds the estimate against a count of every tensor, at real size.
"""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import psutil
import torch
from transformers import AutoModelForCausalLM, PreTrainedConfig

from ..errors import InputError

if TYPE_CHECKING:
    from .loading import Checkpoint

MEASURING_ADVICE = "Try, in this order: --batch_size 1; --dtype bfloat16; --load_in_4bit."
USABLE = 0.94  # of what is free, since memory fragments
_OVERESTIMATE = 1.15  # the most by which an estimate is too high

# The limits that keep a run within its estimate
ROW_TOKENS = 2048  # that each row of a batch size stands for in generation, where short replies share them
RECORDED_TARGETS = 1024  # whose logits are held at once
REMEMBERED_VALUES = 2**28  # in the preset's equations
PRESET_TOKENS = 1500  # in a step of the preset, beside its rows
_MOST_ROWS, _MOST_CPU_ROWS = 16, 64  # that are generated at once: for each row of a batch size, and on a CPU in all

_HEAD_BYTES = 5 * 2**27  # the scorer's slices of the logits
_QUANTIZED_BYTES = {4: 0.5625, 8: 1.0}  # for each weight, with its share of the scales
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory")
_MATRICES, _BASIS_RANK, _ERASING_RANK, _EQUATIONS = 12, 128, 1024, 300  # of the preset
_WIDEST_EXACT, _SKETCH = 4096, 2048


@dataclass(frozen=True)
class Shape:
    """`ends` counts the weights of the embeddings and the head, and `body` the others.

    `inner` is the width of an MLP, or of the experts that a token takes, and `cached` the keys and values of a token.
    """

    body: int
    ends: int
    layers: int
    width: int
    inner: int
    cached: int
    vocabulary: int

    @classmethod
    def of(cls, config: PreTrainedConfig, trust_remote_code: bool = False) -> "Shape | None":
        """A model that cannot be built without its weights has none, and may still load."""
        try:
            with torch.device("meta"):
                model = AutoModelForCausalLM.from_config(copy.deepcopy(config), trust_remote_code=trust_remote_code)
            text = config.get_text_config()
            width, layers, heads = text.hidden_size, text.num_hidden_layers, getattr(text, "num_attention_heads", 1)
            inner = getattr(text, "moe_intermediate_size", None) or getattr(text, "intermediate_size", None)
            inner = int(inner or 4 * width) * (getattr(text, "num_experts_per_tok", None) or 1)
            keys = (getattr(text, "num_key_value_heads", None) or heads) * (
                getattr(text, "head_dim", None) or width // heads
            )
            ends = {own.weight for own in (model.get_input_embeddings(), model.get_output_embeddings())}
        except Exception:
            return None
        count = sum(weight.numel() for weight in ends)
        return cls(model.num_parameters() - count, count, layers, width, inner, 2 * layers * keys, text.vocab_size)


@dataclass(frozen=True)
class Plan:
    """What decides a run's memory.

    Attributes:
        value_bytes: Of a weight that is not quantised.
        generated: The tokens of a batch in generation.
        trained: The tokens of a pass in training, or 0 for a run that only measures.
        lora_rank: 0 without an adapter. One is taken to be on every linear layer, unless it is the preset's own.
        autocast: Float32 weights are multiplied in half precision.
    """

    value_bytes: int
    generated: int
    trained: int = 0
    lora_rank: int = 0
    quantized_bits: int | None = None
    checkpointing: bool = True
    autocast: bool = False
    is_preset: bool = False
    second_model: bool = False


def estimate(shape: Shape, plan: Plan) -> float:
    """The bytes at the peak: the weights, and the most of what a step, generation or the preset's basis adds."""
    value, width, inner = plan.value_bytes, shape.width, shape.inner
    weights = _QUANTIZED_BYTES.get(plan.quantized_bits or 0, value) * shape.body + value * shape.ends
    unpacked = 8 * width * inner * bool(plan.quantized_bits)
    matrices = min(_MATRICES, shape.layers)
    is_own = plan.is_preset and plan.lora_rank >= min(_BASIS_RANK, width)
    adapter = 4 * plan.lora_rank * (matrices * (width + inner) if is_own else shape.layers * (11 * width + 3 * inner))

    # `state` stays between steps, `backward` joins the activations, and `update` takes their place.
    if plan.is_preset:
        gradients = adapter or value * matrices * width * inner
        factors = 4 * matrices * plan.trained * (width + _BASIS_RANK)
        bases = matrices * (_BASIS_RANK + _ERASING_RANK * (not adapter)) * inner
        state = gradients + 4 * (REMEMBERED_VALUES + bases) + factors
        backward, update = gradients, factors + max(4 * _EQUATIONS * width * _BASIS_RANK, 16 * width * inner)
        basis = 8 * (matrices + 4) * inner * (inner if inner <= _WIDEST_EXACT else _SKETCH)
    else:
        gradients = (adapter or value * (shape.body + shape.ends)) * bool(plan.trained)
        is_compensated = value == 2 and not adapter  # it keeps what bfloat16 rounds off, and steps in float32
        state, backward, basis = gradients * (2 + is_compensated), gradients, 0
        update = gradients + 28 * shape.vocabulary * width * is_compensated

    layer = 10 * width + 6 * inner  # the values that a layer keeps of each token
    kept = shape.layers * width + 2 * layer if plan.checkpointing else shape.layers * layer
    halved = (gradients / 2 if plan.checkpointing else 2 * shape.body) * (plan.autocast and value == 4)
    step = max(update, backward + value * plan.trained * kept + halved + _HEAD_BYTES) * bool(plan.trained)
    generation = plan.generated * (value * (shape.cached + 10 * width + 3 * inner) + 8 * inner * bool(adapter))
    recording = (value + 2) * RECORDED_TARGETS * shape.vocabulary
    passing = max(state + max(step, generation, recording), basis + recording)
    return weights * (1 + plan.second_model) + adapter + unpacked + passing


def value_bytes(dtype: str | None, source: "Checkpoint") -> int:
    """Of a weight of `source`, once it is loaded with that `--dtype`."""
    is_stored_half = dtype == "auto" and source.stored_dtype is not None
    return 2 if is_stored_half or dtype in ("bfloat16", "float16") else 4


def rows_at_once(batch_size: int, tokens: int, device: torch.device) -> int:
    """How many rows of so many `tokens` are generated together."""
    most = _MOST_CPU_ROWS if device.type == "cpu" else _MOST_ROWS * batch_size
    return max(1, min(most, batch_size * ROW_TOKENS // max(tokens, 1)))


def batch_sizes(device: torch.device) -> list[int]:
    """Those to try for generation, the fastest first. A CPU gains nothing from more than 8."""
    return [32, 16] * (device.type != "cpu") + [8, 4, 2, 1]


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


def refuse_or_warn(need: float, free: int, cure: str) -> None:
    """For an estimate that does not fit. If it misses by no more than it may be too high, the run is tried."""
    message = f"The run takes about {need / 1e9:.1f} GB by an estimate, of {free / 1e9:.1f} GB that are free. {cure}"
    if need > _OVERESTIMATE * free:
        raise InputError(message)
    warnings.warn(message, stacklevel=3)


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
