"""Leaks, damage and their sum, from held-out prompts. The checks of `unlearn` are the audit with fewer attacks."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

__all__ = ["check"]

if TYPE_CHECKING:
    from .checking import check
else:
    __getattr__ = lazy_names(__name__, {"check": ".checking"})
