"""Starts a new LoRA adapter with the preconditioner's basis as its `lora_A`.

A random `lora_A` reads every text alike, so whatever `lora_B` learns reaches them all. With the basis in its place, a
step in `lora_B` changes the layer just as a preconditioned step in the layer's own weights would.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from ..matrices import Matrix
from .layers import reshard


def start_from(model: Module, matrices: Mapping[str, Matrix], bases: Mapping[str, Tensor]) -> None:
    """The adapter still changes nothing. The rows that it uses are 1 long, in root mean square."""
    reshard(model)
    lengths = torch.cat([basis.norm(dim=1) for basis in bases.values()])
    length = lengths[lengths > 0].square().mean().sqrt()
    for name, basis in bases.items():
        _write(matrices[name].reader.weight, basis / length)


@torch.no_grad()
def _write(weight: Any, values: Tensor) -> None:
    """Every process gives the same whole matrix, and keeps its own part."""
    if hasattr(weight, "to_local"):
        from torch.distributed.tensor import distribute_tensor

        weight.copy_(distribute_tensor(values.to(weight.device, weight.dtype), weight.device_mesh, weight.placements))
    elif hasattr(weight, "ds_id") or hasattr(weight, "_hp_mapping"):
        from deepspeed import zero
        from deepspeed.utils import safe_set_full_fp32_param

        with zero.GatheredParameters(weight, modifier_rank=0):
            weight.copy_(values)
        safe_set_full_fp32_param(weight, values)  # the copy that DeepSpeed's optimizer steps
    else:
        weight.copy_(values)
