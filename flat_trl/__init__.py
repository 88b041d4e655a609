"""FLAT unlearning for TRL."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = ["FLATConfig", "FLATTrainer"]

if TYPE_CHECKING:
    from .config import FLATConfig
    from .trainer import FLATTrainer

_MODULES = {"FLATConfig": ".config", "FLATTrainer": ".trainer"}


def __getattr__(name: str) -> Any:
    # torch and transformers take seconds to import, so they wait until a name needs them.
    if name in _MODULES:
        return getattr(import_module(_MODULES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
