"""From a model and tokenized texts to per-token log-probabilities. Every loss and likelihood metric starts here."""

from .scorer import Scorer, Scores

__all__ = ["Scorer", "Scores"]
