"""What one pass of a model says about each token of a text."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

MIN_K_SHARE = 0.4  # of a text's tokens, the least likely, whose mean is its Min-K% score (Shi et al., 2024)


@dataclass(frozen=True)
class TokenValues:
    """Arrays with one value for each scored token.

    Attributes:
        log_probs: The token's log-probability.
        is_top: Whether no other token was likelier.
        entropy: Minus the mean of log p under the model's own distribution at that position.
        spread: The standard deviation of log p there, or `None` if it was not asked for.
        too_long: The text did not fit the model's context, and was scored in windows.
    """

    log_probs: np.ndarray
    is_top: np.ndarray
    entropy: np.ndarray
    spread: np.ndarray | None = None
    too_long: bool = False


def divergence(original: "Tensor", now: "Tensor") -> "Tensor":
    """`(tokens,)` KL(original || now), from the log-probabilities of the original's likeliest tokens in each place.

    All other tokens count as one.
    """
    original = original.to(now)
    rest, rest_now = ((1 - own.exp().sum(-1)).clamp(min=1e-5) for own in (original, now))
    return (original.exp() * (original - now)).sum(-1) + rest * (rest.log() - rest_now.log())
