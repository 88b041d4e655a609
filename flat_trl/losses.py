"""The FLAT loss (Wang et al., ICLR 2025, arXiv 2410.11143) and the KL term of its baselines, on tensors alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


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


def kl_divergence(original: Tensor, logits: Tensor) -> Tensor:
    """Return KL(softmax(original) || softmax(logits)) for each of `(positions, vocabulary)` logits, in float32."""
    target, predicted = original.float().log_softmax(-1), logits.float().log_softmax(-1)
    # A token that the original model masks with -inf adds nothing.
    return (target.exp() * (target - predicted).nan_to_num(nan=0.0, neginf=0.0)).sum(-1)
