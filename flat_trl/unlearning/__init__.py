"""The work behind `flat-trl unlearn`: check, train, save, measure, publish."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

__all__ = ["unlearn"]

if TYPE_CHECKING:
    from .run import unlearn
else:
    __getattr__ = lazy_names(__name__, {"unlearn": ".run"})
