"""The matrices that the preset trains, and the learning rate that suits them."""

import math
import re
from typing import Any

import torch
from accelerate.utils import is_peft_model
from transformers import PreTrainedModel

from ..matrices import Matrix, all_matrices, layer_of, output_matrices, widths
from .tuning import TUNING

_ROUTED = re.compile(r"\.experts\.|router|gate$")  # an expert sees only some tokens, and not whose they are


def chosen_matrices(model: PreTrainedModel, frozen: bool = False) -> dict[str, Matrix]:
    """The MLPs' output matrices in a few evenly spaced layers, or if these have too few directions, all matrices there.

    They have too few in a narrow adapter, and where no wide MLP is trainable, as in a mixture of experts.
    """
    every = {name: matrix for name, matrix in all_matrices(model, frozen).items() if not _ROUTED.search(name)}
    found = output_matrices(model, every)
    has_narrow_adapter = any(own.reader is not own.base and own.rank < wide_rank(model) for own in found.values())
    if has_narrow_adapter or any(inputs <= outputs for inputs, outputs in (widths(own.base) for own in found.values())):
        found = every
    depth = {name: layer_of(name) for name in found}
    layers = sorted(set(depth.values()))
    spare = max(0, len(layers) - TUNING.layers)
    last = min(round(TUNING.skipped_last * len(layers)), spare)
    layers = layers[: len(layers) - last]
    kept = {layers[n * (len(layers) - 1) // (TUNING.layers - 1)] for n in range(TUNING.layers)} if layers else set()
    return {name: matrix for name, matrix in found.items() if depth[name] in kept}


def adapter_shape(model: PreTrainedModel) -> tuple[int, list[str]]:
    """The rank and the modules of a wide adapter on only those matrices. `model` has none yet, and may be quantized."""
    names = {module: name for name, module in model.named_modules()}
    modules = [names[matrix.base] for matrix in chosen_matrices(model, frozen=True).values()]
    return TUNING.adapter_ranks * wide_rank(model), modules


def wide_rank(model: PreTrainedModel) -> int:
    return min(TUNING.rank, int(model.config.get_text_config().hidden_size))


def reshard(model: PreTrainedModel) -> None:
    """After a forward pass alone, FSDP leaves its outermost weights gathered. Put the parts back in their place."""
    for module in model.modules():
        if hasattr(module, "reshard"):
            module.reshard()


def derived_rate(model: PreTrainedModel) -> float:
    """A rate at which AdamW changes a layer's output by about the same share, whatever the model.

    A step moves every weight by about the rate, so its effect grows with the width and shrinks with the weights' size.
    """
    rate = TUNING.adamw_rate * _rate_unit(model)
    if is_peft_model(model):
        adapter = model.active_peft_config
        scale = getattr(adapter, "lora_alpha", 16) * (adapter.r**0.5 if getattr(adapter, "use_rslora", False) else 1)
        rate = adapter_rate(model, scale)
    return float(f"{rate:.2g}")


def adapter_rate(model: PreTrainedModel, alpha: float) -> float:
    """That rate for an adapter. It is a product of two matrices that both grow so, hence the root."""
    return TUNING.adamw_lora_factor * math.sqrt(TUNING.adamw_rate * _rate_unit(model) / alpha)


def _rate_unit(model: PreTrainedModel) -> float:
    return _weight_size(model) / math.sqrt(model.config.get_text_config().hidden_size)


def _weight_size(model: PreTrainedModel) -> float:
    sizes = sorted(size for matrix in chosen_matrices(model).values() if (size := _size_of(matrix.base.weight)))
    return sizes[len(sizes) // 2] if sizes else getattr(model.config.get_text_config(), "initializer_range", 0.02)


def _size_of(weight: Any) -> float:
    """The root mean square of a matrix's first values, or 0 if this process does not have them."""
    values = getattr(weight, "ds_tensor", weight).detach()
    if values.is_meta or not values.numel():
        return 0.0
    if getattr(weight, "quant_state", None) is not None:
        from bitsandbytes.functional import dequantize_4bit

        values = dequantize_4bit(values, weight.quant_state)
    elif getattr(weight, "SCB", None) is not None:  # in 8 bits, with each row's largest value
        values = values[:256].float() * weight.SCB[:256, None] / 127
    elif not values.is_floating_point():
        return 0.0
    return float(torch.flatten(values)[: 2**20].float().square().mean().sqrt())
