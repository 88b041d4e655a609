"""Starts a new LoRA adapter the other way round: `lora_A` at zero, and `lora_B` at random.

A random `lora_A` reads every text alike, so whatever `lora_B` learns reaches them all. Grown from zero by
preconditioned gradients, it reads only what the texts to keep do not use.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from ..matrices import Matrix
from .layers import reshard
from .preconditioner import OUTPUTS, precondition


def start_from_zero(
    model: Module, matrices: dict[str, Matrix], length: float, seed: int, preconditioners: dict[str, Tensor]
) -> None:
    """Give each `lora_B` orthogonal columns of `length`, in directions that matter little to the texts to keep.

    The adapter still changes nothing.
    """
    reshard(model)
    draws = torch.Generator().manual_seed(seed)
    for name, matrix in matrices.items():
        first, second = matrix.trained
        rows = torch.randn(second.in_features, second.out_features, generator=draws)
        if name + OUTPUTS in preconditioners:
            rows = precondition(rows, preconditioners[name + OUTPUTS].cpu())
        left, _, right = torch.linalg.svd(rows.T, full_matrices=False)
        _write(first.weight, torch.zeros(first.out_features, first.in_features))
        _write(second.weight, length * left @ right)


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
