"""The preconditioner, which keeps updates away from the directions that matter to the texts to keep.

It is a damped natural gradient, with the Fisher matrix of those texts in Kronecker factors (K-FAC; Martens and Grosse,
2015). For a linear layer, one factor is the covariance of its inputs, and the other that of the gradients at its
outputs. Each covariance C is scaled to a mean diagonal of 1, and multiplies the weight's gradient from its own side as
P = (I + weight · C)⁻¹. For a wide layer C is too large to hold, so its Nyström approximation stands in, and P becomes
I - ZᵀZ. A square matrix here is P, and any other is Z.

The side of the inputs is the covariance preconditioning of model editing (MEMIT, Meng et al., 2023). As the weight
grows, it becomes AlphaEdit's null-space projection (Fang et al., 2025).

That side then gets a term UᵀU, which lengthens the steps that answer to the keys of the subjects to forget.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from transformers.pytorch_utils import Conv1D

from ..matrices import Matrix

OUTPUTS = ":outputs"  # after a matrix's name, for the preconditioner of that side
SUBJECTS = ":subjects"  # likewise, for U

_TOKENS_AT_ONCE = 1024
_WIDEST_EXACT, _RANK = 4096, 2048
# The most that a token's norm counts, in medians. In many models the first token's is a thousand times the others'.
_LONGEST = 5.0
_RIDGE = 0.05  # for keys that are nearly the same, such as those of a surname and of the whole name


class Covariance:
    """C, or C times the random matrix `probes`, summed as inputs arrive."""

    def __init__(self, probes: Tensor | None) -> None:
        self._probes = probes
        self._waiting = list[Tensor]()
        self._product = torch.zeros(())
        self._trace = 0.0

    def add(self, inputs: Tensor) -> None:
        self._waiting.append(inputs.to(torch.float32, copy=True))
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


class _Covariances:
    """A `Covariance` for each name. Those of one width share their random matrix."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._sums: dict[str, Covariance] = {}
        self._probes: dict[tuple[int, torch.device], Tensor] = {}

    def add(self, name: str, values: Tensor) -> None:
        width = values.size(-1)
        key = width, values.device
        if width > _WIDEST_EXACT and key not in self._probes:
            drawn = torch.randn(width, _RANK, generator=torch.Generator().manual_seed(self._seed))
            self._probes[key] = (drawn / width**0.5).to(values.device)
        self._sums.setdefault(name, Covariance(self._probes.get(key))).add(values.flatten(0, -2))

    def preconditioners(self, weight: float) -> dict[str, Tensor]:
        return {name: self._sums.pop(name).preconditioner(weight).contiguous() for name in list(self._sums)}


@contextmanager
def measuring_inputs(matrices: dict[str, Matrix], found: dict[str, Tensor], weight: float, seed: int) -> Iterator[None]:
    """Fills `found` with the preconditioner of each matrix's inputs, from all that the model reads inside."""
    sums = _Covariances(seed)

    def note(name: str, _: Module, arguments: tuple[Tensor, ...]) -> None:
        sums.add(name, arguments[0])

    with ExitStack() as hooks:
        for name, matrix in matrices.items():
            hooks.enter_context(matrix.reader.register_forward_pre_hook(partial(note, name)))
        yield
    found.update(sums.preconditioners(weight))


def output_gradients(matrices: dict[str, Matrix], values: Iterable[Tensor]) -> Iterator[tuple[str, Tensor]]:
    """Each value's gradient at each matrix's outputs, in the order in which those ran.

    Each of the `values` runs the model when it is drawn.
    """
    outputs: list[tuple[str, Tensor]] = []

    def note(name: str, _: Module, __: object, output: Tensor) -> None:
        outputs.append((name, output))

    with ExitStack() as hooks:
        for name, matrix in matrices.items():
            hooks.enter_context(matrix.writer.register_forward_hook(partial(note, name)))
        for value in values:
            gradients = torch.autograd.grad(value, [output for _, output in outputs])
            yield from zip((name for name, _ in outputs), gradients, strict=True)
            outputs.clear()


def output_preconditioners(
    matrices: dict[str, Matrix], log_likelihoods: Iterator[Tensor], weight: float, seed: int
) -> dict[str, Tensor]:
    """The preconditioner of each matrix's outputs. Each of the `log_likelihoods` runs the model when it is drawn."""
    sums = _Covariances(seed)
    for name, gradient in output_gradients(matrices, log_likelihoods):
        sums.add(name + OUTPUTS, gradient)
    return sums.preconditioners(weight)


def precondition(rows: Tensor, stored: Tensor) -> Tensor:
    """`rows` times P."""
    return rows @ stored if stored.size(0) == stored.size(1) else rows - (rows @ stored.T) @ stored


def subject_boost(keys: Tensor, stored: Tensor, factor: float) -> Tensor:
    """U, such that P + UᵀU moves the outputs at the `keys` K about 1 + `factor` times as far as P does.

    UᵀU is `factor` · P Kᵀ (K P Kᵀ)⁻¹ K P, which leaves alone any input that P tells apart from the keys.
    """
    rows = precondition(keys.to(stored), stored).cpu().double()
    gram = rows @ keys.cpu().double().T
    return (factor**0.5 * _root(gram + _RIDGE * gram.diag().diag(), rows.T)).to(stored).contiguous()


def preconditioned(rows: Tensor, name: str, preconditioners: dict[str, Tensor]) -> Tensor:
    """`rows` times all that is stored for `name`."""
    if name not in preconditioners:
        return rows
    result = precondition(rows, preconditioners[name].to(rows))
    if name + SUBJECTS in preconditioners:
        boost = preconditioners[name + SUBJECTS].to(rows)
        result = result + rows @ boost.T @ boost
    return result


@contextmanager
def applied(matrices: dict[str, Matrix], preconditioners: dict[str, Tensor]) -> Iterator[None]:
    """Inside, the matrices' gradients are preconditioned by the `preconditioners`, which may be filled in later.

    The hook goes on the weight as the forward pass finds it: whole, even where FSDP or ZeRO-3 store it in parts.
    """
    names: dict[Module, list[str]] = defaultdict(list)  # an adapter's two halves each have one side
    for name, matrix in matrices.items():
        names[matrix.reader].append(name)
        names[matrix.writer].append(name + OUTPUTS)

    def apply(module: Module, gradient: Tensor) -> Tensor:
        result = gradient.float()
        for name in filter(preconditioners.__contains__, names[module]):
            for kept in filter(preconditioners.__contains__, (name, name + SUBJECTS)):
                preconditioners[kept] = preconditioners[kept].to(gradient.device)
            times_p = partial(preconditioned, name=name, preconditioners=preconditioners)
            from_left = name.endswith(OUTPUTS) != isinstance(module, Conv1D)  # whose weight is transposed
            with torch.autocast(result.device.type, enabled=False):
                result = times_p(result.T).T if from_left else times_p(result)
        return result.to(gradient.dtype).contiguous()

    def attach(module: Any, _: object) -> None:
        if (module.training or torch.is_grad_enabled()) and getattr(module.weight, "_flat_run", None) is not run:
            module.weight._flat_run = run
            hooks.enter_context(module.weight.register_hook(partial(apply, module)))

    run = object()
    with ExitStack() as hooks:
        for module in names:
            hooks.enter_context(module.register_forward_pre_hook(attach))
        yield
