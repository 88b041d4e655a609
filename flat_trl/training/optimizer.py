"""AdamW for weights in bfloat16."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim.adamw import adamw


class CompensatedAdamW(torch.optim.AdamW):
    """Carries what rounding drops from an update on to the next (Kahan summation).

    bfloat16 has 8 bits, so a weight of 0.02 moves in steps of 1e-4, and an update at a rate of 1e-5 would vanish.
    """

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> Any:
        with torch.enable_grad():
            result = closure() if closure else None
        for group in self.param_groups:
            settings = {name: group[name] for name in ("lr", "weight_decay", "eps", "maximize")}
            settings |= dict(zip(("beta1", "beta2"), group["betas"], strict=True))
            for weight in (weight for weight in group["params"] if weight.grad is not None):
                state = self.state[weight]
                step = state.setdefault("step", torch.zeros(()))
                state.update({name: torch.zeros_like(weight) for name in {"exp_avg", "exp_avg_sq", "rest"} - {*state}})
                exact = weight.float() + state["rest"]
                mean, square = state["exp_avg"].float(), state["exp_avg_sq"].float()
                adamw([exact], [weight.grad.float()], [mean], [square], [], [step], False, amsgrad=False, **settings)
                weight.copy_(exact)
                for name, value in (("exp_avg", mean), ("exp_avg_sq", square), ("rest", exact - weight)):
                    state[name].copy_(value)
        return result
