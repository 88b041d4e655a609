"""From files and rows to tokens and batches."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

__all__ = ["load_forget_dataset"]

if TYPE_CHECKING:
    from .files.loading import load_forget_dataset
else:
    __getattr__ = lazy_names(__name__, {"load_forget_dataset": ".files.loading"})
