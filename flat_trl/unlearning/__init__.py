"""The work behind `flat-trl unlearn`: check, train, save, measure, publish."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

__all__ = ["replay", "unlearn"]

if TYPE_CHECKING:
    from .functions import replay, unlearn
else:
    __getattr__ = lazy_names(__name__, dict.fromkeys(__all__, ".functions"))
