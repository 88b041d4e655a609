"""Saving a model with its card, and publishing it on the Hugging Face Hub."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

__all__ = ["push"]

if TYPE_CHECKING:
    from .hub import push
else:
    __getattr__ = lazy_names(__name__, {"push": ".hub"})
