"""Errors for what a user can put right.

Messages name rows by number and never quote them: consoles get copied to trackers and bug reports.
"""

from collections.abc import Sequence

_ROWS_LISTED = 20


class InputError(ValueError):
    """The data or the settings are wrong. The message holds the cause and the cure."""


def name_rows(source: str, rows: Sequence[int]) -> str:
    """Name rows for a message, such as `train_dataset, rows 3, 7 (counted from 0)`."""
    listed = ", ".join(map(str, rows[:_ROWS_LISTED]))
    if len(rows) > _ROWS_LISTED:
        listed += f" and {len(rows) - _ROWS_LISTED} more"
    return f"{source}, {'row' if len(rows) == 1 else 'rows'} {listed} (counted from 0)"
