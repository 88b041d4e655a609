"""The work behind `flat-trl audit`: tries to get the forgotten answers back."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

__all__ = ["audit"]

if TYPE_CHECKING:
    from .functions import audit
else:
    __getattr__ = lazy_names(__name__, {"audit": ".functions"})
