"""The values that `FLATTrainer` logs. They are summed on the device and read only when a log line is due."""

from collections.abc import Callable

import torch
from torch import Tensor

from .scoring import Scores

# Each logged value is one total over the rows divided by another, so it does not depend on how rows were batched.
_DIVISORS = {
    "loss": "rows",
    "aux_loss": "rows",
    "probs/chosen": "rows",
    "probs/rejected": "rows",
    "logps/chosen": "rows",
    "logps/rejected": "rows",
    "logits/chosen": "tokens/chosen",
    "logits/rejected": "tokens/rejected",
    "mean_token_accuracy": "tokens/chosen",
    "entropy": "tokens",
}


@torch.no_grad()
def row_values(scores: Scores, losses: Tensor) -> dict[str, Tensor]:
    """What each row adds to the totals, from the scores of all chosen texts and then all rejected ones."""
    values = {"rows": torch.ones_like(losses), "loss": losses.detach()}
    per_text = {
        "probs": scores.mean_probs,
        "logps": scores.log_probs.sum(-1),
        "logits": scores.mean_logits.sum(-1),
        "tokens": scores.lengths.float(),
    }
    for name, value in per_text.items():
        values[f"{name}/chosen"], values[f"{name}/rejected"] = value.chunk(2)
    values["tokens"] = values["tokens/chosen"] + values["tokens/rejected"]
    values["entropy"] = scores.entropy.sum(-1).view(2, -1).sum(0)
    values["mean_token_accuracy"] = scores.is_top.sum(-1).chunk(2)[0]
    if scores.aux_loss is not None:
        values["aux_loss"] = scores.aux_loss.detach().expand_as(losses)
    return values


class Totals:
    """Running totals of `row_values`."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._sums: Tensor | None = None

    def add(self, values: dict[str, Tensor], gather: Callable[[Tensor], Tensor] = lambda rows: rows) -> None:
        self._names = list(values)
        sums = gather(torch.stack(list(values.values()), dim=1)).sum(0)
        self._sums = sums if self._sums is None else self._sums + sums

    def pop(self, reduce: Callable[[Tensor], Tensor] = lambda sums: sums) -> dict[str, float]:
        """Return the means since the last call, and start again."""
        if self._sums is None:
            return {}
        totals = dict(zip(self._names, reduce(self._sums).tolist(), strict=True))
        self._sums = None
        return {name: totals[name] / totals[divisor] for name, divisor in _DIVISORS.items() if name in totals}
