"""Keeps updates away from the directions that other texts use.

A linear layer's change reaches a text only through that text's inputs to the layer. With C the sum of x xᵀ over the
anchors' inputs, scaled to a mean diagonal of 1, the weight's gradient is multiplied by (I + weight · C)⁻¹. C is too
large to hold for a large model, so its Nyström approximation stands in, and the inverse becomes I - ZᵀZ.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers.pytorch_utils import Conv1D

from ..data.texts import Text
from .layers import Matrix

_TOKENS_AT_ONCE = 1024


class Sketch:
    """C times a random matrix, summed as inputs arrive."""

    def __init__(self, probes: Tensor) -> None:
        self._probes, self._product = probes, torch.zeros_like(probes)
        self._trace, self._waiting = probes.new_zeros(()), list[Tensor]()

    def add(self, inputs: Tensor) -> None:
        self._waiting.append(inputs.to(torch.float32, copy=True))
        if sum(map(len, self._waiting)) >= _TOKENS_AT_ONCE:
            self._flush()

    def _flush(self) -> None:
        if self._waiting:
            inputs, self._waiting = torch.cat(self._waiting), []
            with torch.autocast(inputs.device.type, enabled=False):
                self._product += inputs.T @ (inputs @ self._probes)
            self._trace += inputs.square().sum()

    def directions(self, weight: float) -> Tensor:
        """Z, of shape `(rank, inputs)`."""
        self._flush()
        probes, scale = self._probes.cpu().double(), weight * len(self._probes) / (float(self._trace) or 1.0)
        product = self._product.cpu().double() * scale
        values, vectors = torch.linalg.eigh((probes + product).T @ product)
        real = values > values[-1] * 1e-11  # the rest is rounding, where there were fewer tokens than probes
        return ((vectors[:, real] / values[real].sqrt()).T @ product.T).to(self._product).contiguous()


def find(
    matrices: dict[str, Matrix], texts: Sequence[Text], read: Callable[[Text], None], weight: float, seed: int
) -> dict[str, Tensor]:
    """Each matrix's Z. `read` runs the model over one text."""
    sketches: dict[str, Sketch] = {}
    probes: dict[tuple[int, torch.device], Tensor] = {}

    def note(name: str, _: Any, arguments: tuple[Tensor, ...]) -> None:
        inputs = arguments[0].flatten(0, -2)[: len(text.ids)]  # any padding follows
        if (key := (inputs.size(1), inputs.device)) not in probes:
            rank = min(key[0], 1024 if key[0] <= 4096 else 2048)
            drawn = torch.randn(key[0], rank, generator=torch.Generator().manual_seed(seed))
            probes[key] = (torch.eye(rank) if rank == key[0] else drawn / key[0] ** 0.5).to(inputs.device)
        if name not in sketches:
            sketches[name] = Sketch(probes[key])
        sketches[name].add(inputs)

    with ExitStack() as hooks:
        for name, matrix in matrices.items():
            hooks.enter_context(matrix.reader.register_forward_pre_hook(partial(note, name)))
        for text in texts:
            read(text)
    return {name: sketches.pop(name).directions(weight) for name in list(sketches)}


@contextmanager
def avoided(matrices: dict[str, Matrix], directions: dict[str, Tensor], still: Sequence[str] = ()) -> Iterator[None]:
    """Inside, the matrices' gradients avoid the `directions`, which may be filled in later. Those of `still` are zero.

    The hook goes on the weight as the forward pass finds it: whole, even where FSDP or ZeRO-3 store it in parts.
    """

    def steer(name: str, gradient: Tensor) -> Tensor:
        if name in still:
            return torch.zeros_like(gradient)
        if name not in directions:
            return gradient
        z = directions[name] = directions[name].to(gradient.device)
        own = gradient.float()
        with torch.autocast(own.device.type, enabled=False):
            used = z.T @ (z @ own) if isinstance(matrices[name].reader, Conv1D) else (own @ z.T) @ z
        return (own - used).to(gradient.dtype)

    def attach(name: str, module: Any, _: Any) -> None:
        if module.training and getattr(module.weight, "_flat_run", None) is not run:
            module.weight._flat_run = run
            hooks.enter_context(module.weight.register_hook(partial(steer, name)))

    run = object()
    with ExitStack() as hooks:
        for name, matrix in matrices.items():
            hooks.enter_context(matrix.reader.register_forward_pre_hook(partial(attach, name)))
        yield
