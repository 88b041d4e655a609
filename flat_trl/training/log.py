"""The values that `FLATTrainer` logs. They are summed on the device and read only when a log line is due."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ..scoring import Scores

# Each logged value is one total over the rows divided by another, so it does not depend on how rows were batched.
_PARTS = ("chosen", "rejected", "retain", "random")
_DIVISORS = {
    "loss": "rows",
    "aux_loss": "rows",
    **{f"{name}/{part}": "rows" for name in ("probs", "logps") for part in _PARTS},
    **{f"logits/{part}": f"tokens/{part}" for part in _PARTS},
    "mean_token_accuracy": "tokens/chosen",
    "entropy": "tokens",
}


@torch.no_grad()
def row_values(parts: Mapping[str, Scores], losses: Tensor) -> dict[str, Tensor]:
    """What each row adds to the totals."""
    values = {"rows": torch.ones_like(losses), "loss": losses.detach()}
    values["tokens"] = values["entropy"] = torch.zeros_like(losses)
    for part, scores in parts.items():
        values[f"probs/{part}"] = scores.mean_probs
        values[f"logps/{part}"] = scores.log_probs.sum(-1)
        values[f"logits/{part}"] = scores.mean_logits.sum(-1)
        values[f"tokens/{part}"] = scores.lengths.float()
        values["tokens"] = values["tokens"] + scores.lengths
        values["entropy"] = values["entropy"] + scores.entropy.sum(-1)
        if part == "chosen":
            values["mean_token_accuracy"] = scores.is_top.sum(-1)
        if scores.aux_loss is not None:
            values["aux_loss"] = scores.aux_loss.detach().expand_as(losses)
    return values


class Totals:
    """Running totals of `row_values`."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._sums: Tensor | None = None

    def add(self, values: dict[str, Tensor], select: Callable[[Tensor], Tensor]) -> None:
        """Add the rows that `select` picks, or gathers from all processes."""
        self._names = list(values)
        sums = select(torch.stack(list(values.values()), dim=1)).sum(0)
        self._sums = sums if self._sums is None else self._sums + sums

    def pop(self, reduce: Callable[[Tensor], Tensor] = lambda sums: sums) -> dict[str, float]:
        """Return the means since the last call, and start again."""
        if self._sums is None:
            return {}
        totals = dict(zip(self._names, reduce(self._sums).tolist(), strict=True))
        self._sums = None
        return {name: totals[name] / totals[divisor] for name, divisor in _DIVISORS.items() if name in totals}
