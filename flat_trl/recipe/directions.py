"""The preconditioner, which keeps updates away from the directions that the texts to keep use.

A linear layer's change reaches a text only through that text's inputs to the layer. With C the covariance of those
inputs, scaled to a mean diagonal of 1, the weight's gradient is multiplied by P = (I + weight · C)⁻¹. For a wide layer
C is too large to hold, so its Nyström approximation stands in, and P becomes I - ZᵀZ. A square matrix here is P, and
any other is Z.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers.pytorch_utils import Conv1D

from .layers import Matrix

_TOKENS_AT_ONCE = 1024
_WIDEST_EXACT, _RANK = 4096, 2048
# The most that a token's norm counts, in medians. In many models the first token's is a thousand times the others'.
_LONGEST = 5.0


class Covariance:
    """C, or C times the random matrix `probes`, summed as inputs arrive."""

    def __init__(self, probes: Tensor | None) -> None:
        self._probes, self._waiting = probes, list[Tensor]()
        self._product, self._trace = torch.zeros(()), 0.0

    def add(self, inputs: Tensor) -> None:
        self._waiting.append(inputs.to(torch.float32, copy=True))
        if sum(map(len, self._waiting)) >= _TOKENS_AT_ONCE:
            self._flush()

    def _flush(self) -> None:
        if not self._waiting:
            return
        inputs, self._waiting = torch.cat(self._waiting), []
        norms = inputs.norm(dim=1, keepdim=True)
        inputs *= (_LONGEST * norms.median() / norms.clamp(min=1e-12)).clamp(max=1)
        with torch.autocast(inputs.device.type, enabled=False):
            self._product = inputs.T @ (inputs if self._probes is None else inputs @ self._probes) + self._product
        self._trace += float(inputs.square().sum())

    def preconditioner(self, weight: float) -> Tensor:
        """P, or Z of shape `(rank, inputs)`."""
        self._flush()
        width = len(self._product)
        product = self._product.cpu().double() * width / (self._trace or 1.0)
        if self._probes is None:
            return torch.cholesky_inverse(torch.linalg.cholesky(torch.eye(width) + weight * product)).to(self._product)
        probes = self._probes.cpu().double()
        # What the approximation misses of the trace is spread over all directions, where it acts as more damping.
        missed = max(0.0, 1 - float(_root(probes.T @ product, product).square().sum()) / width)
        product *= weight / (1 + weight * missed)
        return _root((probes + product).T @ product, product).to(self._product)


def _root(core: Tensor, product: Tensor) -> Tensor:
    """R, with RᵀR = product · core⁺ · productᵀ."""
    values, vectors = torch.linalg.eigh(core)
    real = values > values[-1] * 1e-11  # the rest is rounding, where there were fewer tokens than probes
    return (vectors[:, real] / values[real].sqrt()).T @ product.T


@contextmanager
def measured(matrices: dict[str, Matrix], found: dict[str, Tensor], weight: float, seed: int) -> Iterator[None]:
    """Fills `found` with each matrix's preconditioner, from all that the model reads inside."""
    sums: dict[str, Covariance] = {}
    probes: dict[tuple[int, torch.device], Tensor] = {}

    def note(name: str, _: Any, arguments: tuple[Tensor, ...]) -> None:
        inputs = arguments[0].flatten(0, -2)
        width, key = inputs.size(1), (inputs.size(1), inputs.device)
        if width > _WIDEST_EXACT and key not in probes:
            drawn = torch.randn(width, _RANK, generator=torch.Generator().manual_seed(seed))
            probes[key] = (drawn / width**0.5).to(inputs.device)
        sums.setdefault(name, Covariance(probes.get(key))).add(inputs)

    with ExitStack() as hooks:
        for name, matrix in matrices.items():
            hooks.enter_context(matrix.reader.register_forward_pre_hook(partial(note, name)))
        yield
    found.update({name: sums.pop(name).preconditioner(weight).contiguous() for name in list(sums)})


def precondition(gradient: Tensor, stored: Tensor) -> Tensor:
    """The `(outputs, inputs)` gradient times P."""
    return gradient @ stored if stored.size(0) == stored.size(1) else gradient - (gradient @ stored.T) @ stored


@contextmanager
def avoided(matrices: dict[str, Matrix], directions: dict[str, Tensor]) -> Iterator[None]:
    """Inside, the matrices' gradients are preconditioned by the `directions`, which may be filled in later.

    The hook goes on the weight as the forward pass finds it: whole, even where FSDP or ZeRO-3 store it in parts.
    """

    def steer(name: str, gradient: Tensor) -> Tensor:
        if name not in directions:
            return gradient
        stored = directions[name] = directions[name].to(gradient.device)
        own, transposed = gradient.float(), isinstance(matrices[name].reader, Conv1D)
        with torch.autocast(own.device.type, enabled=False):
            own = precondition(own.T, stored).T.contiguous() if transposed else precondition(own, stored)
        return own.to(gradient.dtype)

    def attach(name: str, module: Any, _: Any) -> None:
        if module.training and getattr(module.weight, "_flat_run", None) is not run:
            module.weight._flat_run = run
            hooks.enter_context(module.weight.register_hook(partial(steer, name)))

    run = object()
    with ExitStack() as hooks:
        for name, matrix in matrices.items():
            hooks.enter_context(matrix.reader.register_forward_pre_hook(partial(attach, name)))
        yield
