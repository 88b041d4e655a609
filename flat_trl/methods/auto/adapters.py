"""Starts a new LoRA adapter the other way round: `lora_A` at zero, and `lora_B` along the first gradient.

A random `lora_A` reads every text alike, so whatever `lora_B` learns reaches them all. Grown from zero by
preconditioned gradients, it reads only what the texts to keep do not use. And a random `lora_B` can reach a fact only
by a far larger change than the layer's own weights need. So it starts in the leading singular directions of their
gradient, as in LoRA-GA (Wang et al., 2024).
"""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from accelerate.utils import broadcast_object_list
from torch import Tensor
from torch.nn import Module

from ..matrices import Matrix
from .layers import reshard
from .preconditioner import OUTPUTS, output_gradients, preconditioned

_OVERSAMPLING = 8  # columns of a gradient's sketch, for each of the adapter's
_RANDOM_SHARE = 1e-4  # decides the directions that the gradient leaves open


def gradient_sketches(
    matrices: dict[str, Matrix], losses: Iterable[Tensor], seed: int, preconditioners: dict[str, Tensor]
) -> dict[str, Tensor]:
    """For each adapted layer, `(draws, outputs)` random sums of the columns of its own gradient.

    That is preconditioned on the side of the inputs. Each of the `losses` runs the model when it is drawn. The
    layer's weights may be frozen or quantized.
    """
    draws = torch.Generator().manual_seed(seed)
    probes, sums = {}, {}
    for name, matrix in matrices.items():
        first, second = matrix.trained
        count = _OVERSAMPLING * first.out_features
        probes[name] = preconditioned(torch.randn(count, first.in_features, generator=draws), name, preconditioners)
        sums[name] = torch.zeros(count, second.out_features)
    inputs: list[Tensor] = []
    with ExitStack() as hooks:
        for matrix in matrices.values():
            hooks.enter_context(matrix.reader.register_forward_pre_hook(lambda _, read: inputs.append(read[0])))
        for name, gradient in output_gradients(matrices, losses):
            tokens, written = (values.detach().flatten(0, -2).float().cpu() for values in (inputs.pop(0), gradient))
            sums[name] += (probes[name] @ tokens.T) @ written
    return sums


def start_from_zero(
    model: Module,
    matrices: dict[str, Matrix],
    length: float,
    seed: int,
    preconditioners: dict[str, Tensor],
    sketches: dict[str, Tensor],
) -> None:
    """Give each `lora_B` columns of `length`, in root mean square. The adapter still changes nothing.

    A step in `lora_A` changes the layer by B Bᵀ G. With the outputs' preconditioner P, B is made so that Bᵀ P⁻¹ B is a
    multiple of I, and that is then the part of P G which B can reach. Without `sketches`, the directions are random.
    """
    reshard(model)
    draws = torch.Generator().manual_seed(seed)
    for name, matrix in matrices.items():
        first, second = matrix.trained
        times_p = partial(preconditioned, name=name + OUTPUTS, preconditioners=preconditioners)
        rows = torch.randn(second.in_features, second.out_features, generator=draws).double()
        if name in sketches and sketches[name].any():
            sketch = sketches[name].double() / sketches[name].double().norm()
            rows = times_p(rows) @ sketch.T @ sketch + _RANDOM_SHARE * rows  # a step of the power method
        left, _, right = torch.linalg.svd(rows, full_matrices=False)
        values, vectors = torch.linalg.eigh(times_p(right) @ right.T)
        columns = (left @ (vectors / values.sqrt()) @ vectors.T @ times_p(right)).T
        columns *= length / columns.square().sum(0).mean().sqrt()
        _write(first.weight, torch.zeros(first.out_features, first.in_features))
        _write(second.weight, broadcast_object_list([columns.float()])[0])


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
