"""`flat-trl compare`: several unlearning methods from one model, in one report."""

from ..experiments.comparison.run import compare as main

__all__ = ["main"]
