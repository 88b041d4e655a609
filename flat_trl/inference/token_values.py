"""What one pass of a model says about each token of a text."""

from dataclasses import dataclass

import numpy as np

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
