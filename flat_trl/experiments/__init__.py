"""The models of an experiment, fine-tuned and cached, for `flat-trl compare` and the examples."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

__all__ = ["taught_model"]

if TYPE_CHECKING:
    from .sample import taught_model
else:
    __getattr__ = lazy_names(__name__, {"taught_model": ".sample"})
