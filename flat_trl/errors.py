"""Errors for what a user can put right.

Messages name rows by number and never quote them: consoles get copied to trackers and bug reports.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

_ROWS_LISTED = 20


class InputError(ValueError):
    """The data or the settings are wrong. The message holds the cause and what to do."""


class UnfinishedWarning(UserWarning):
    """A run ended with rows still to forget."""


class NotServableWarning(UserWarning):
    """A server would misread the adapter."""


class ReplacesModelWarning(UserWarning):
    """Saving will replace a model that is already there."""


def name_rows(source: str, rows: Sequence[int]) -> str:
    """Name rows for a message, such as `train_dataset, rows 3, 7 (counted from 0)`."""
    listed = ", ".join(map(str, rows[:_ROWS_LISTED]))
    if len(rows) > _ROWS_LISTED:
        listed += f" and {len(rows) - _ROWS_LISTED} more"
    return f"{source}, {'row' if len(rows) == 1 else 'rows'} {listed} (counted from 0)"


@contextmanager
def needing_extra(extra: str, user: object) -> Iterator[None]:
    """Inside, a package that is missing becomes a message which names the `extra` that `user` needs."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(f"{user} needs the package {error.name}. Install 'flat-trl[{extra}]'.") from None


def check_positive(**settings: float | None) -> None:
    """Refuse a count or a rate that is given and is not a finite number above 0."""
    for name, value in settings.items():
        if value is not None and not 0 < value < math.inf:
            hint = "Give 1 or more" if isinstance(value, int) else "Give a larger number"
            raise InputError(f"`{name}` is {value}, and must be above 0. {hint}, or leave it out.")
