"""The TOFU benchmark (Maini et al., 2024): its data, its per-question logs and its metrics."""

from typing import TYPE_CHECKING

from ..._lazy import lazy_names
from .benchmark import load_benchmark
from .logs import load_logs, save_logs
from .metrics import summarize

__all__ = ["evaluate", "load_benchmark", "load_logs", "save_logs", "summarize"]

if TYPE_CHECKING:
    from .measure import evaluate
else:
    __getattr__ = lazy_names(__name__, {"evaluate": ".measure"})
