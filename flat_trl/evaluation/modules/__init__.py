"""The metrics as modules of the `evaluate` library. They are files of this package, so they load with no network."""

from pathlib import Path
from typing import Any

from ...errors import InputError

__all__ = ["path"]

NAMES = ("tofu", "muse", "copyright", "membership", "memorization")


def path(name: str) -> str:
    """What `evaluate.load` takes for one of `tofu`, `muse`, `copyright`, `membership` and `memorization`."""
    if name not in NAMES:
        raise InputError(f"Unknown metric module {name!r}. Use one of {', '.join(NAMES)}.")
    return str(Path(__file__).with_name(f"{name}.py"))


def describe(module: Any, **columns: str | list[str]) -> Any:
    """A module's `MetricInfo`, from its docstrings and the type of each input. `[type]` is a list for each row."""
    import datasets
    import evaluate

    features = {
        name: datasets.Value(kind) if isinstance(kind, str) else datasets.List(datasets.Value(kind[0]))
        for name, kind in columns.items()
    }
    return evaluate.MetricInfo(
        description=type(module).__doc__,
        citation="",
        inputs_description=module._compute.__doc__,
        features=datasets.Features(features),
    )
