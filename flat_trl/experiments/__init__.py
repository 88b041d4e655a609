"""The models of an experiment, fine-tuned and cached, for `flat-trl compare` and `examples/tofu.py`."""

from typing import TYPE_CHECKING

from .._lazy import lazy_names

__all__ = ["TofuExperiment"]

if TYPE_CHECKING:
    from .tofu import TofuExperiment
else:
    __getattr__ = lazy_names(__name__, {"TofuExperiment": ".tofu"})
