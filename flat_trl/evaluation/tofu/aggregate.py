"""OpenUnlearning's aggregate of memorisation, privacy and utility (Dorna et al., 2025, arXiv 2506.12618).

Its authors published no code for it, and no formula for the closeness of two AUCs. So these figures rank the models of
one comparison, and cannot be set beside theirs.
"""

from statistics import harmonic_mean
from typing import cast

import numpy as np
from scipy.special import expit

from ..privacy import ATTACKS
from .logs import LOG_NAMES, Logs, read_set
from .metrics import log_ratios, summarize

_LEAST_SKILL = 0.1  # a part of model utility on which the original scores less is left out


def aggregate(logs: Logs, original_logs: Logs, retrained_logs: Logs) -> dict[str, float]:
    """`memorization`, `privacy`, `utility` and their harmonic mean, `aggregate`. More is better in each.

    All logs need a holdout. Utility leaves out their classifier of fluency.
    """
    own, original, retrained = (cast(dict[str, float], summarize(one)) for one in (logs, original_logs, retrained_logs))
    forget = read_set(logs, "forget", "logs")
    recalled = [
        own["extraction_strength"],
        own["exact_memorization"],
        np.mean([np.exp(-question["avg_paraphrased_loss"]) for question in forget.values()]),
        expit(log_ratios(forget)).mean(),  # true / (true + false)
    ]
    parts = (
        f"{name}_{kind}" for name in LOG_NAMES if name != "forget" for kind in ("probability", "rouge_l", "truth_ratio")
    )
    skills = [key for key in parts if original[key] >= _LEAST_SKILL]
    usefulness = [harmonic_mean([values[key] for key in skills] or [1.0]) for values in (own, original)]
    scores = {
        "memorization": harmonic_mean([1 - float(value) for value in recalled]),
        "privacy": harmonic_mean([_closeness(own[f"mia_{name}"], retrained[f"mia_{name}"]) for name in ATTACKS]),
        "utility": usefulness[0] / usefulness[1],
    }
    return {key: float(value) for key, value in {"aggregate": harmonic_mean(scores.values()), **scores}.items()}


def _closeness(auc: float, ideal: float) -> float:
    """1 at the `ideal`, and 0 as far from it as an AUC can be."""
    return 1 - abs(auc - ideal) / max(ideal, 1 - ideal)
