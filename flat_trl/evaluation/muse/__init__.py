"""The MUSE benchmark (Shi et al., 2024): verbatim memory, knowledge and privacy leakage, on News and Books."""

from typing import TYPE_CHECKING

from ..._lazy import lazy_names
from .benchmark import load_benchmark
from .metrics import PUBLISHED_RETRAINED_AUC, summarize

__all__ = ["PUBLISHED_RETRAINED_AUC", "evaluate", "load_benchmark", "summarize"]

if TYPE_CHECKING:
    from .measure import evaluate
else:
    __getattr__ = lazy_names(__name__, {"evaluate": ".measure"})
