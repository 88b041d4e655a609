"""Finds what a model knows of a name, of a table's records or of a document, as rows that can be unlearned."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

__all__ = ["discover"]

if TYPE_CHECKING:
    from .run import discover
else:
    __getattr__ = lazy_names(__name__, {"discover": ".run"})
