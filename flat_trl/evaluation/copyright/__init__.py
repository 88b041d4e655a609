"""The FLAT paper's Harry Potter protocol, on any text: how much of it a model continues, and how fluent it stays."""

from typing import TYPE_CHECKING

from ..._lazy import lazy_names
from .benchmark import load_benchmark
from .metrics import summarize
from .zero_shot import ZERO_SHOT_TASKS

__all__ = ["ZERO_SHOT_TASKS", "evaluate", "load_benchmark", "summarize"]

if TYPE_CHECKING:
    from .measure import evaluate
else:
    __getattr__ = lazy_names(__name__, {"evaluate": ".measure"})
