"""A Gauss-Newton optimizer: the smallest change that would bring each example's loss to 0, if the model were linear.

A question to decline and the same question about a neighbour have nearly opposite gradients. Their sum, which other
optimizers follow, is mostly "refuse more" or "refuse less", and holds little of what tells the two apart. With the
examples' gradients as the rows of J and their losses in r, the step here is -Jᵀ (J Jᵀ + damping)⁻¹ r. It needs no rate,
whatever the model's size, since the best loss is known.

One backward pass gives all of J: an example's gradient is the sum over its own tokens of the gradient at a layer's
output, times that layer's input.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor
from torch.nn import Module
from torch.optim.optimizer import ParamsT
from transformers import TrainerCallback
from transformers.pytorch_utils import Conv1D

from ...errors import InputError
from .equations import Equation, Equations, Factors
from .tuning import TUNING

_ROUNDING = 1e-4  # a smaller loss is none, or rounding would decide which examples take part


@dataclass
class _Pass:
    """One forward and backward pass. Each example has its `tokens` in the `factors`, and one of the `losses`."""

    factors: Factors = field(default_factory=dict)
    tokens: Sequence[range] = ()
    keys: Sequence[int | None] = ()
    losses: Tensor | None = None


class ExampleGradients(TrainerCallback):
    """Collects a step's examples. A layer that has one of the `bases` is read in that basis.

    Attributes:
        part: The rows of each basis in which the step is taken. For a layer without one, those of its inputs.
    """

    def __init__(self, layers: Mapping[str, Any], bases: Mapping[str, Tensor]) -> None:
        self.layers, self.bases = layers, bases
        self.part = slice(None)
        self._passes: list[_Pass] = []

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self._passes = [_Pass()]  # for any forward pass before the preset's own

    def basis(self, name: str, like: Tensor) -> Tensor | None:
        return self.bases[name][self.part].to(like) if name in self.bases else None

    def spread(self, name: str, step: Tensor) -> Tensor:
        """`(outputs, inputs)` the change to a layer's weights, from a step in the basis."""
        if (basis := self.basis(name, step)) is not None:
            return step @ basis
        change = step.new_zeros(len(step), self.layers[name].in_features)
        change[:, self.part] = step
        return change

    def begin_pass(self) -> None:
        self._passes = [*(own for own in self._passes if own.losses is not None), _Pass()]

    def watch(self, losses: Tensor, tokens: Sequence[range], keys: Sequence[int | None]) -> None:
        """Each loss is scaled as its gradient will be: for the mean over a step, and for float16."""
        own, values = self._passes[-1], losses.detach() * (losses.detach() > _ROUNDING)
        own.tokens, own.keys = tokens, keys
        if losses.requires_grad:
            losses.register_hook(lambda weights: setattr(own, "losses", weights * values))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        def store(own: _Pass, name: str, inputs: Tensor, gradient: Tensor) -> None:
            if name in own.factors or not own.tokens:
                raise InputError(
                    "The `auto` preset's optimizer takes no loss from a second forward pass. Pass an optimizer of your "
                    "own, or set `trained_weights='all'`."
                )
            inputs = inputs.flatten(0, -2).float()
            with torch.autocast(inputs.device.type, enabled=False):
                basis = self.basis(name, inputs)
                inputs = inputs[:, self.part] if basis is None else inputs @ basis.T
            own.factors[name] = gradient.flatten(0, -2).to(torch.float32, copy=True), inputs

        def note(name: str, _: Module, arguments: tuple[Tensor, ...], output: Tensor) -> None:
            if output.requires_grad and self._passes:
                output.register_hook(partial(store, self._passes[-1], name, arguments[0].detach()))

        with ExitStack() as hooks:
            for name, layer in self.layers.items():
                hooks.enter_context(layer.register_forward_hook(partial(note, name)))
            yield

    def equations(self) -> list[Equation]:
        """Those of all processes' examples that have a loss."""
        is_shared = torch.distributed.is_available() and torch.distributed.is_initialized()
        found = []
        for own in (own for own in self._passes if own.losses is not None):
            for loss, tokens, key in zip(own.losses.tolist(), own.tokens, own.keys, strict=True):  # type: ignore[union-attr]
                if loss > 0:
                    parts: Factors = {
                        name: [
                            side[tokens.start : tokens.stop].to("cpu" if is_shared else side.device, copy=True)
                            for side in pair
                        ]
                        for name, pair in own.factors.items()
                    }
                    found.append(Equation(loss, parts, key))
        return list(gather_object(found))


class GaussNewton(torch.optim.Optimizer):
    """`lr` is the most that a step moves the weights, in root mean square. A schedule on it scales every step."""

    def __init__(self, params: ParamsT, lr: float, gradients: ExampleGradients, equations: Equations) -> None:
        super().__init__(params, {"lr": lr, "full_lr": lr, "weight_decay": 0.0})
        self._gradients, self._equations = gradients, equations
        self._last: dict[str, Tensor] = {}

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> Any:
        with torch.enable_grad():
            result = closure() if closure else None
        layers, group = self._gradients.layers, self.param_groups[0]
        for weight in (layer.weight for layer in layers.values() if not self.state[layer.weight]):
            self.state[weight]["rest"] = torch.zeros_like(weight)  # even without a step, as FSDP needs to resume
        if not (group["lr"] and (new := self._gradients.equations())):
            return result
        self.zero_grad()  # the summed gradients play no part, and would only take up room
        devices = {name: layer.weight.device for name, layer in layers.items()}
        steps, squares = self._equations.solve(new, devices), 0.0
        for name, step in steps.items():
            basis = self._gradients.basis(name, step)
            squares += float(step.square().sum() if basis is None else (step @ (basis @ basis.T) * step).sum())
        size = (squares / sum(layers[name].weight.numel() for name in steps)) ** 0.5
        share = group["lr"] * min(TUNING.step_share / group["full_lr"], 1 / size if size else 0.0)
        self._equations.advance(share)
        self._last = {name: share * step for name, step in steps.items()}
        self._move(-1)
        return result

    @torch.no_grad()
    def undo(self) -> None:
        """Take the last step back."""
        self._move(1)
        self._last = {}

    def _move(self, sign: int) -> None:
        for name, step in self._last.items():
            layer, change = self._gradients.layers[name], self._gradients.spread(name, sign * step)
            self._add(layer.weight, change.T if isinstance(layer, Conv1D) else change)

    def _add(self, weight: Any, change: Tensor) -> None:
        """A step is about as large as bfloat16's rounding, so what that drops is carried on (Kahan summation)."""
        if hasattr(weight, "to_local"):  # under FSDP
            from torch.distributed.tensor import distribute_tensor

            change = distribute_tensor(change.contiguous(), weight.device_mesh, weight.placements)
        rest = self.state[weight]["rest"]
        exact = weight.float() + rest + change
        weight.copy_(exact)
        rest.copy_(exact - weight)
