"""The preset's loss terms, on tensors alone. Log-probabilities are `(rows, tokens)`, and 0 where the mask is false."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ...inference.token_values import MIN_K_SHARE
from .tuning import TUNING

_EPSILON = 1e-4  # keeps log(1 - p) finite


class Level(NamedTuple):
    """How text that the model never saw scores.

    Attributes:
        high, middle, low: Quantiles of its rows' Min-40% scores.
        token: The log-probability of its hard tokens.
    """

    high: float
    middle: float
    low: float
    token: float


def min_k(log_probs: Tensor, mask: Tensor) -> Tensor:
    """`(rows,)` the mean log-probability of the least likely 40% of the tokens."""
    counts = (mask.sum(-1) * MIN_K_SHARE + 1e-3).long().clamp(min=1)
    return log_probs.sort(-1).values.cumsum(-1).gather(1, counts[:, None] - 1)[:, 0] / counts


def _log_rest(log_probs: Tensor) -> Tensor:
    """log(1 - p)."""
    return torch.log(_EPSILON - torch.expm1(log_probs.clamp(max=0)))


def fact_term(log_probs: Tensor, mask: Tensor, facts: Tensor, level: Level) -> Tensor:
    """`(rows,)` pushes the facts of a row that is likelier than unseen text, and lifts one that has sunk far below it.

    The push is on the log-odds, whose gradient does not vanish while the model is sure of a token.
    """
    score = min_k(log_probs.detach(), mask)
    above = (log_probs - _log_rest(log_probs) - level.token).relu() * facts
    below = (level.token - log_probs).relu() * mask
    push = (score - level.middle).clamp(0, 1) * above.sum(-1)
    lift = (level.low - score).clamp(0, 1) * below.sum(-1)
    return (push + lift) / facts.sum(-1).clamp(min=1)


def looks_unseen(log_probs: Tensor, mask: Tensor, facts: Tensor, level: Level) -> Tensor:
    """`(rows,)` whether a row scores like unseen text, or has so few facts that they are gone before it does."""
    return (min_k(log_probs, mask) <= level.high) | ((log_probs * facts).sum(-1) <= level.high * facts.sum(-1))


def above_floor(log_probs: Tensor) -> Tensor:
    """How far the log-odds of a word lie above the floor, from its tokens' log-probabilities.

    The floor is lower for a word of several tokens, which can be unlikely as a whole and still the greedy choice.
    """
    word = log_probs.sum()
    return (word - _log_rest(word) - TUNING.floor + min(len(log_probs) - 1, 3)).relu()


def fact_excess(log_probs: Tensor, facts: Tensor) -> Tensor:
    """How far the log-odds of the `facts` among a row's tokens lie above the floor, on average."""
    return (log_probs - _log_rest(log_probs) - TUNING.floor).relu()[facts].mean()


def retain_term(kl: Tensor) -> Tensor:
    """Steep near 0, so that most texts stay as they were, and flatter for the few that the request must change."""
    return TUNING.retain_weight * kl + TUNING.small_kl_weight * TUNING.small_kl * torch.log1p(kl / TUNING.small_kl)


def grid(rows: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Rows of any length as one tensor that is filled with zeros, and its mask."""
    values = pad_sequence(list(rows), batch_first=True)
    return values, torch.arange(values.size(1)) < torch.tensor([len(row) for row in rows])[:, None]
