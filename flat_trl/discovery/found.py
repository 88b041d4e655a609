"""What a search found: rows to unlearn, how they are shown, and their file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..data.files.rows import FORMAT_VERSION
from ..display import one_line, table
from ..outputs import write_rows

_WIDTH = 90


class Found(NamedTuple):
    """A `row` for a trainer. The model gave its `fact` to `times` of the `asked` wordings."""

    row: dict[str, Any]
    fact: str
    times: int
    asked: int

    def as_json(self) -> dict[str, Any]:
        row = {key: value for key, value in self.row.items() if value is not None}
        counts = {"said": self.times, "asked": self.asked} if self.asked else {}
        return {**row, **counts, "format_version": FORMAT_VERSION}


@dataclass
class Discovery:
    """`counts` says what was found without quoting it, and `details` holds names and facts."""

    found: list[Found] = field(default_factory=list)
    counts: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [one.row for one in self.found]

    def extend(self, other: "Discovery") -> None:
        self.found += other.found
        self.counts += other.counts
        self.details += other.details


def listing(found: Sequence[Found]) -> Iterator[str]:
    """Each fact, how consistently the model gave it, and in what words. A bare answer is shown by its question."""
    rows = [
        (
            f"  {one_line(one.fact, _WIDTH // 2)}",
            f"said in {one.times} of {one.asked}",
            one_line(one.row["prompt"] + one.row["rejected"] * (one.row["rejected"] != one.fact))[-_WIDTH:],
        )
        for one in found
    ]
    return iter(table(rows, numeric=False).splitlines() if rows else ())


def write_found(path: Path, found: Sequence[Found]) -> None:
    write_rows(path, (one.as_json() for one in found))
