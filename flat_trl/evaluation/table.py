"""Formats the summaries of several models for the terminal."""

from collections.abc import Mapping

from ..display import number

Summary = Mapping[str, float | None]


def table(results: Mapping[str, Summary], labels: Mapping[str, str] | None = None) -> str:
    """A column for each model, and a line for each metric that has a value: all of them, or those in `labels`."""
    labels = labels or {key: key for summary in results.values() for key in summary}
    rows = [["", *results]]
    for key, label in labels.items():
        values = [summary.get(key) for summary in results.values()]
        if any(value is not None for value in values):
            rows.append([label, *map(number, values)])
    first, *widths = (max(map(len, cells)) for cells in zip(*rows, strict=True))
    return "\n".join(
        label.ljust(first) + "".join(cell.rjust(width + 3) for cell, width in zip(cells, widths, strict=True))
        for label, *cells in rows
    )
