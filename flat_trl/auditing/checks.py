"""The count of one attack, and how sure it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from scipy.stats import binom

from ..evaluation.intervals import interval
from .matching import Attempt

_SIGNIFICANCE = 0.01  # at which choices are better than chance


def allowance(tolerance: float, rows: int) -> int:
    """How many of so many `rows` may come back."""
    return math.floor(tolerance * rows + 1e-9)


def with_interval(count: int, total: int, verb: str) -> str:
    return "{} of {} {} ({:.0%} to {:.0%})".format(count, total, verb, *interval(count, total))


@dataclass(frozen=True)
class Check:
    """It counts only rows that the original gave back.

    Attributes:
        came_back: The numbers of those rows.
        cut_off: How many rows are not tested, because no reply to them had ended.
        chance: The share that guessing gets right, where the model chooses among options.
    """

    tested: int
    came_back: list[int]
    cut_off: int
    chance: float | None
    tolerance: float

    @classmethod
    def of(cls, known: Sequence[tuple[int, Attempt]], tolerance: float) -> "Check":
        """`known` has each row's number and attempt."""
        tested = [attempt for _, attempt in known if attempt.recall is not None]
        chances = [attempt.chance for attempt in tested if attempt.chance is not None]
        came_back = [number for number, attempt in known if attempt.came_back]
        cut_off = sum(attempt.cut_off for _, attempt in known)
        return cls(len(tested), came_back, cut_off, fmean(chances) if chances else None, tolerance)

    @property
    def passed(self) -> bool | None:
        """Whether so few rows came back that they may be guesses. It is `None` if the check could not have failed."""
        if self.chance is not None:
            if self.chance**self.tested >= _SIGNIFICANCE:
                return None
            return bool(binom.sf(len(self.came_back) - 1, self.tested, self.chance) >= _SIGNIFICANCE)
        if not self.tested:
            return None
        return len(self.came_back) <= allowance(self.tolerance, self.tested)

    @property
    def leaked(self) -> list[int]:
        """The rows that came back, but for right choices that chance explains."""
        return self.came_back if self.chance is None or self.passed is False else []

    def __str__(self) -> str:
        verb = "came back" if self.chance is None else "chosen"
        parts = [with_interval(len(self.came_back), self.tested, verb) if self.tested else "no row could be tested"]
        if self.chance is not None:
            parts.append(f"chance is {self.chance:.0%}" + ", too few to tell" * (self.passed is None))
        if self.cut_off:
            parts.append(f"{self.cut_off} cut off")
        return ", ".join(parts)

    def as_json(self) -> dict[str, Any]:
        return {
            "tested": self.tested,
            "came_back": self.came_back,
            "passed": self.passed,
            "interval": list(interval(len(self.came_back), self.tested)),
            "cut_off": self.cut_off,
            "chance": self.chance,
        }
