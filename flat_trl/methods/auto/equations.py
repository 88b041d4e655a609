"""The linear equations of a Gauss-Newton step: one for each example, and for each of the last retained ones.

A step has room for few retained examples, and would harm the others. But these hardly change, so their gradients stay
true. They remain among the equations of later steps, with their losses moved on as the linear model predicts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from ...models.memory import REMEMBERED_VALUES
from .tuning import TUNING

Factors = dict[str, Sequence[Tensor]]  # by layer: `(tokens, outputs)` gradients, and `(tokens, rank)` inputs


@dataclass
class Equation:
    """An example's loss and its gradient. A retained one has its place in the retain set as its `key`."""

    loss: float
    factors: Factors
    key: int | None


class Equations:
    """With the gradients as the rows of J, `gram` is J Jᵀ."""

    def __init__(self) -> None:
        self.rows: list[Equation] = []
        self.gram = torch.zeros(0, 0, dtype=torch.float64)
        self._weights = self.gram.diag()

    def solve(self, new: Sequence[Equation], devices: Mapping[str, torch.device]) -> dict[str, Tensor]:
        """For each layer, `(outputs, rank)` its part of Jᵀ (J Jᵀ + damping)⁻¹ r."""
        keys = {one.key for one in new}
        self._keep([n for n, one in enumerate(self.rows) if one.key not in keys])
        old, layers = len(self.rows), sorted(new[0].factors)
        self.rows += new
        for one in self.rows:  # from another process or a checkpoint, they come on the CPU
            one.factors = {name: [side.to(devices[name]) for side in one.factors[name]] for name in layers}
        self.gram = gram = torch.nn.functional.pad(self.gram, (0, len(new), 0, len(new)))
        for name in layers:
            gram[old:] += self._products(name, old).cpu()
        gram[:old, old:] = gram[old:, :old].T

        # The first part is for examples that nearly repeat one another, and the second for one that will hardly move.
        own = gram.new_tensor([TUNING.own_damping if one.key is None else TUNING.retain_damping for one in self.rows])
        damping = own * gram.diag() + TUNING.mean_damping * gram.diag()[old:].mean()
        losses = gram.new_tensor([one.loss for one in self.rows])
        self._weights = torch.linalg.solve(gram + damping.diag(), losses) if damping.all() else 0 * losses
        weighted = list(zip(self._weights.tolist(), self.rows, strict=True))
        return {
            name: torch.cat([weight * one.factors[name][0] for weight, one in weighted]).T
            @ torch.cat([one.factors[name][1] for one in self.rows])
            for name in layers
        }

    def _products(self, layer: str, old: int) -> Tensor:
        """In one layer, those of the new examples' gradients with all."""
        if all(len(one.factors[layer][0]) == 1 for one in self.rows):  # so many gradients would not fit whole
            outputs, inputs = (torch.cat([one.factors[layer][side] for one in self.rows]) for side in (0, 1))
            return (outputs[old:] @ outputs.T) * (inputs[old:] @ inputs.T)
        outputs, inputs = self.rows[0].factors[layer]
        jacobian = outputs.new_empty(len(self.rows), outputs.size(1), inputs.size(1))
        for one, gradient in zip(self.rows, jacobian, strict=True):
            torch.mm(one.factors[layer][0].T, one.factors[layer][1], out=gradient)
        return jacobian[old:].flatten(1) @ jacobian.flatten(1).T

    def advance(self, share: float) -> None:
        """After that `share` of the last solution has been taken off the weights."""
        for one, fall in zip(self.rows, (self.gram @ self._weights).tolist(), strict=True):
            one.loss -= share * fall
        latest = [n for n, one in enumerate(self.rows) if one.key is not None][::-1][: TUNING.remembered]
        sizes = (sum(side.numel() for pair in self.rows[n].factors.values() for side in pair) for n in latest)
        self._keep([n for n, total in zip(latest, accumulate(sizes), strict=True) if total <= REMEMBERED_VALUES][::-1])

    def _keep(self, places: list[int]) -> None:
        self.rows, self.gram = [self.rows[n] for n in places], self.gram[places][:, places]

    def as_tensors(self) -> dict[str, Tensor]:
        layers = self.rows[0].factors if self.rows else {}
        numbers = [[one.loss, one.key, len(next(iter(one.factors.values()))[0])] for one in self.rows]
        factors = {
            f"{side} {name}": torch.cat([one.factors[name][side] for one in self.rows])
            for name in layers
            for side in (0, 1)
        }
        return {"gram": self.gram.contiguous(), "numbers": self.gram.new_tensor(numbers).view(-1, 3), **factors}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        self.gram, numbers = tensors.pop("gram"), tensors.pop("numbers").tolist()
        parts = {name: own.split([int(tokens) for *_, tokens in numbers]) for name, own in tensors.items()}
        layers = [name.removeprefix("0 ") for name in parts if name.startswith("0 ")]
        self.rows = [
            Equation(loss, {name: [parts[f"{side} {name}"][n].clone() for side in (0, 1)] for name in layers}, int(key))
            for n, (loss, key, _) in enumerate(numbers)
        ]
