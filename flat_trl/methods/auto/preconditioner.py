"""The preconditioner, which turns a step toward what tells the texts to forget from the texts to keep.

For a linear layer, C is the covariance of its inputs on the texts to keep, scaled to a mean diagonal of 1, and
P = (I + weight · C)⁻¹. That is the input factor of a damped natural gradient (K-FAC; Martens and Grosse, 2015), and the
covariance preconditioning of model editing (MEMIT; Meng et al., 2023). For a wide layer C is too large to hold, so its
Nyström approximation stands in, and P becomes I - ZᵀZ.

F is the covariance of the inputs on the texts to forget. The leading eigenvectors of P F are the discriminant
directions of the two sets of texts: those that the texts to forget use most, for a given use by the texts to keep. They
are the rows of a basis A, and a layer's weights change only by B A.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from transformers.pytorch_utils import Conv1D

from ..matrices import Matrix, widths

Tokens = Callable[[Tensor], Tensor]

_TOKENS_AT_ONCE = 1024
_WIDEST_EXACT, _RANK = 4096, 2048
_OVERSAMPLING = 64  # further columns in the sketch of F
# The most that a token's norm counts, in medians. In many models the first token's is a thousand times the others'.
_LONGEST = 5.0


class Covariance:
    """A covariance, or its product with the random matrix `probes`, summed as inputs arrive."""

    def __init__(self, probes: Tensor | None) -> None:
        self._probes = probes
        self._waiting = list[Tensor]()
        self._product = torch.zeros(())
        self._trace = 0.0

    def add(self, inputs: Tensor) -> None:
        self._waiting.append(inputs.flatten(0, -2).to(torch.float32, copy=True))
        if sum(map(len, self._waiting)) >= _TOKENS_AT_ONCE:
            self._flush()

    def _flush(self) -> None:
        if not self._waiting:
            return
        inputs = torch.cat(self._waiting)
        self._waiting = []
        norms = inputs.norm(dim=1, keepdim=True)
        inputs *= (_LONGEST * norms.median() / norms.clamp(min=1e-12)).clamp(max=1)
        with torch.autocast(inputs.device.type, enabled=False):
            right = inputs if self._probes is None else inputs @ self._probes.to(inputs)
            self._product = inputs.T @ right + self._product
        self._trace += float(inputs.square().sum())

    def _scaled(self) -> Tensor | None:
        self._flush()
        exact = self._product if self._product.is_cuda else self._product.cpu()  # not every device has float64
        return exact.double() * len(self._product) / self._trace if self._trace else None

    def inverse(self, weight: float) -> Callable[[Tensor], Tensor]:
        """Multiplies rows by P."""
        if (product := self._scaled()) is None:
            return lambda rows: rows
        width = len(product)
        if self._probes is None:
            factor = torch.linalg.cholesky(torch.eye(width).to(product) + weight * product)
            return lambda rows: torch.cholesky_solve(rows.T.to(factor), factor).T
        probes = self._probes.to(product)
        # What the approximation misses of the trace is spread over all directions, where it acts as more damping.
        missed = max(0.0, 1 - float(_root(probes.T @ product, product).square().sum()) / width)
        product *= weight / (1 + weight * missed)
        root = _root((probes + product).T @ product, product)
        return lambda rows: rows.to(root) - (rows.to(root) @ root.T) @ root

    def root(self) -> Tensor | None:
        """R, with RᵀR the Nyström approximation. There is none for an expert that no token has reached."""
        product = self._scaled()
        return None if product is None or self._probes is None else _root(self._probes.T.to(product) @ product, product)


def _root(core: Tensor, product: Tensor) -> Tensor:
    """R, with RᵀR = product · core⁺ · productᵀ."""
    values, vectors = torch.linalg.eigh(core)
    real = values > values[-1] * 1e-7  # the rest is rounding, where there were fewer tokens than probes
    return (vectors[:, real] / values[real].sqrt()).T @ product.T


class Discriminant:
    """Finds each matrix's basis. The model reads the texts to keep inside `keeping`, and then the others.

    In both, `tokens` picks those that count from a layer's inputs.
    """

    def __init__(self, matrices: Mapping[str, Matrix], weight: float, seed: int) -> None:
        self._matrices, self._weight, self._seed = matrices, weight, seed
        self._inverses: dict[str, Callable[[Tensor], Tensor]] = {}

    def _random(self, width: int, count: int) -> Tensor:
        return torch.randn(width, count, generator=torch.Generator().manual_seed(self._seed)) / width**0.5

    @contextmanager
    def _reading(self, sums: Mapping[str, Covariance], tokens: Tokens) -> Iterator[None]:
        with ExitStack() as hooks:
            for name, own in sums.items():
                hook = partial(lambda own, _, arguments: own.add(tokens(arguments[0])), own)
                hooks.enter_context(self._matrices[name].reader.register_forward_pre_hook(hook))
            yield

    @contextmanager
    def keeping(self, tokens: Tokens) -> Iterator[None]:
        width = {name: widths(matrix.base)[0] for name, matrix in self._matrices.items()}
        probes = {own: self._random(own, _RANK) for own in set(width.values()) if own > _WIDEST_EXACT}
        sums = {name: Covariance(probes.get(own)) for name, own in width.items()}
        with self._reading(sums, tokens):
            yield
        self._inverses = {name: sums.pop(name).inverse(self._weight) for name in width}

    @contextmanager
    def forgetting(self, tokens: Tokens, ranks: Mapping[str, int], emphasis: float) -> Iterator[dict[str, Tensor]]:
        """What it yields then has each A, of shape `(rank, inputs)`. A row's length is its eigenvalue to a power."""
        sums, bases = {}, dict[str, Tensor]()
        for name, times_p in self._inverses.items():
            probes = self._random(widths(self._matrices[name].base)[0], ranks[name] + _OVERSAMPLING)
            sums[name] = Covariance(torch.linalg.qr(times_p(probes.T.double()).T).Q.float())
        with self._reading(sums, tokens):
            yield bases
        for name, own in sums.items():
            bases[name] = torch.zeros(ranks[name], widths(self._matrices[name].base)[0])
            if (root := own.root()) is not None:
                rows = self._inverses[name](root)
                ratios, vectors = (part.flip(-1)[..., : ranks[name]] for part in torch.linalg.eigh(rows @ root.T))
                lengths = (ratios / ratios.sum()) ** emphasis
                bases[name][: len(ratios)] = ((vectors * lengths / ratios.sqrt()).T @ rows).cpu()


@contextmanager
def applied(matrices: Mapping[str, Matrix], bases: Mapping[str, Tensor]) -> Iterator[None]:
    """Inside, each gradient G becomes G AᵀA, for an optimizer that reads gradients. The `bases` may be filled in later.

    The hook goes on the weight as the forward pass finds it: whole, even where FSDP or ZeRO-3 store it in parts.
    """

    def apply(name: str, module: Module, gradient: Tensor) -> Tensor:
        if name not in bases:
            return gradient
        basis, is_transposed = bases[name].to(gradient.device), isinstance(module, Conv1D)
        with torch.autocast(gradient.device.type, enabled=False):
            result = (gradient.T if is_transposed else gradient).float() @ basis.T @ basis
        return (result.T if is_transposed else result).to(gradient.dtype).contiguous()

    def attach(name: str, module: Any, _: object) -> None:
        weight = module.weight
        is_trained = weight.requires_grad and (module.training or torch.is_grad_enabled())
        if is_trained and getattr(weight, "_flat_run", None) is not run:
            weight._flat_run = run
            hooks.enter_context(weight.register_hook(partial(apply, name, module)))

    run = object()
    with ExitStack() as hooks:
        for name, matrix in matrices.items():
            hooks.enter_context(matrix.reader.register_forward_pre_hook(partial(attach, name)))
        yield
