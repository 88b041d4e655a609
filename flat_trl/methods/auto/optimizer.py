"""An optimizer that keeps a gradient's direction."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT


class ScalarAdam(torch.optim.Optimizer):
    """Adam with one second moment for all weights: w ← w - lr · m / √v, where v is a running mean of mean(g²).

    Adam's own moments rescale each coordinate, which undoes the preconditioner. Here a step is as large as Adam's, in
    root mean square, and shrinks with the gradient.
    """

    def __init__(self, params: ParamsT, lr: float, betas: tuple[float, float] = (0.7, 0.97)) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "weight_decay": 0.0, "steps": 0, "second_moment": 0.0})

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        gradients = [
            weight.grad for group in self.param_groups for weight in group["params"] if weight.grad is not None
        ]
        norm = torch.nn.utils.get_total_norm(gradients)
        norm = norm.full_tensor() if hasattr(norm, "full_tensor") else norm  # under FSDP
        mean_square = float(norm) ** 2 / max(1, sum(gradient.numel() for gradient in gradients))
        for group in self.param_groups:
            first, second = group["betas"]
            if mean_square:
                group["steps"] += 1
                group["second_moment"] = second * group["second_moment"] + (1 - second) * mean_square
            steps = max(group["steps"], 1)
            scale = (group["second_moment"] / (1 - second**steps)) ** 0.5 * (1 - first**steps)
            for weight in (weight for weight in group["params"] if weight.grad is not None):
                moment = self._kept(weight, "exp_avg")
                moment.lerp_(weight.grad, 1 - first)
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                self._add(weight, moment, -group["lr"] / scale if scale else 0.0)
        return loss

    def _kept(self, weight: Tensor, name: str) -> Tensor:
        if name not in self.state[weight]:
            self.state[weight][name] = torch.zeros_like(weight)
        return self.state[weight][name]

    def _add(self, weight: Tensor, moment: Tensor, factor: float) -> None:
        """A step is about as large as bfloat16's rounding, so what that drops is carried on (Kahan summation)."""
        if weight.dtype.itemsize > 2:
            weight.add_(moment, alpha=factor)
            return
        rest = self._kept(weight, "rest")
        exact = weight.float() + rest + factor * moment.float()
        weight.copy_(exact)
        rest.copy_(exact - weight)
