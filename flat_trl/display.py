"""Numbers, text and tables as cards and the terminal show them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

Summary = Mapping[str, float | None]  # metrics by name

_REPLY_WIDTH = 160


class Outcome(NamedTuple):
    """What a workflow returns: the content of its result file, and a report that may quote the text to forget."""

    results: dict[str, Any]
    report: list[str]


def number(value: float | None) -> str:
    """Three decimals, or the magnitude of a value that they would show as 0."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return str(value)
    return f"{value:.1e}" if 0 < abs(value) < 0.001 or abs(value) >= 1e6 else f"{value:.3f}"


def one_line(text: str, width: int | None = None) -> str:
    """One line of at most `width` characters, free of the control characters that a terminal would obey."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return line if width is None or len(line) <= width else line[:width] + "..."


def table(rows: Sequence[Sequence[str]], numeric: bool = True) -> str:
    """Aligned columns. The first is flush left, and the others flush right if they are `numeric`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    align = str.rjust if numeric else str.ljust
    lines = ([label.ljust(widths[0]), *map(align, cells, widths[1:])] for label, *cells in rows)
    return "\n".join("   ".join(line).rstrip() for line in lines)


def summary_table(results: Mapping[str, Summary], labels: Mapping[str, str] | None = None) -> str:
    """A column for each model, and a line for each metric that has a value: all of them, or those in `labels`."""
    labels = labels or {key: key for summary in results.values() for key in summary}
    rows = [["", *results]]
    for key, label in labels.items():
        values = [summary.get(key) for summary in results.values()]
        if any(value is not None for value in values):
            rows.append([label, *map(number, values)])
    return table(rows)


def before_and_after(question: str, before: str, after: str) -> Iterator[str]:
    """The lines that show how a reply changed. A long question keeps its end."""
    question = one_line(question) or "(the start of a document)"
    yield f"  ...{question[-_REPLY_WIDTH:]}" if len(question) > _REPLY_WIDTH else f"  {question}"
    yield f"    before: {one_line(before, _REPLY_WIDTH) or '(no answer)'}"
    yield f"    after : {one_line(after, _REPLY_WIDTH) or '(no answer)'}"


def counted(count: int, noun: str) -> str:
    """Such as "1 row" and "2 rows"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def holding_the_text(places: Sequence[object]) -> str:
    """A run's last word on the files that give away what was to be forgotten."""
    return f"These still hold the text to forget: {', '.join(one_line(str(place)) for place in places)}"
