"""The FLAT loss (Wang et al., ICLR 2025, arXiv 2410.11143)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .base import BOTH, PAIR, LossInputs, method


class Divergence(NamedTuple):
    """An f-divergence in variational form: the paper's g* and f*."""

    g: Callable[[Tensor], Tensor]
    f: Callable[[Tensor], Tensor]


DIVERGENCES = {
    "kl": Divergence(g=lambda v: v, f=lambda u: torch.exp(u - 1)),
    "tv": Divergence(g=lambda v: torch.tanh(v) / 2, f=lambda u: u),
    "js": Divergence(g=lambda v: math.log(2) - torch.log1p(torch.exp(-v)), f=lambda u: -torch.log(2 - torch.exp(u))),
    "pearson": Divergence(g=lambda v: v, f=lambda u: u * u / 4 + u),
}


def flat_loss(chosen: Tensor, rejected: Tensor, divergence: str = "kl") -> Tensor:
    """Return `-g(chosen) + f(g(rejected))` for each row, in float32.

    Args:
        chosen: `(rows,)` mean token probability of the template answer. Not a log-probability.
        rejected: `(rows,)` the same for the answer to forget.
        divergence: A key of `DIVERGENCES`.
    """
    g, f = DIVERGENCES[divergence]
    return f(g(rejected.float())) - g(chosen.float())


@method("FLAT", "an f-divergence between the template and the answer", PAIR)
def flat(inputs: LossInputs, divergence: str) -> Tensor:
    """FLAT: f*(g*(P(answer))) - g*(P(template)), where P is the mean of a response's token probabilities."""
    return flat_loss(inputs.prob("chosen"), inputs.prob("rejected"), divergence)


@method("FLAT-retain", "FLAT with retain rows in place of templates", BOTH)
def flat_retain(inputs: LossInputs, divergence: str) -> Tensor:
    """FLAT with a retain row in the template's place: f*(g*(P(answer))) - g*(P(retain))."""
    return flat_loss(inputs.prob("retain"), inputs.prob("rejected"), divergence)
