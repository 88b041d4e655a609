"""FLAT unlearning for TRL."""

from typing import TYPE_CHECKING

from ._lazy import lazy_names

__version__ = "0.1.0"
__all__ = ["FLATConfig", "FLATTrainer"]

if TYPE_CHECKING:
    from .config import FLATConfig
    from .trainer import FLATTrainer
else:
    __getattr__ = lazy_names(__name__, {"FLATConfig": ".config", "FLATTrainer": ".trainer"})
