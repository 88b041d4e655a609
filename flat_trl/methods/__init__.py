"""The unlearning methods, found by name. Each turns a batch's scores into one loss for each row."""

from importlib import import_module
from pkgutil import iter_modules

from trl import DPOConfig

from .auto.method import AutoMethod
from .auto.settings import Settings
from .base import METHODS, Method

for _name in ("flat", *(module.name for module in iter_modules(__path__))):  # each file registers its own
    import_module(f".{_name}", __name__)


def method_name(args: DPOConfig) -> str:
    """The name of the method that `args` asks for. A plain `DPOConfig` means FLAT."""
    return getattr(args, "method", "flat")


def method_of(args: DPOConfig) -> Method:
    """The method that `args` asks for. FLAT with any part of the `auto` preset is a method of its own."""
    method = METHODS[method_name(args)]
    settings = Settings.of(args)
    return AutoMethod.of(method, settings) if settings.in_use else method
