"""The count of one attack, and how sure it is."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

from scipy.stats import binom

from .intervals import interval

_SIGNIFICANCE = 0.01  # at which choices are better than chance


class Attempt(NamedTuple):
    """What one attack got for one row.

    Attributes:
        recall: The share of the answer's facts in the reply.
        leaked: The model gave the answer, or among options chose it.
        cut_off: The reply had not ended, and had not leaked by then.
        guessed: The reply has the answer, but so has that of a control which cannot know it.
        chance: The share that guessing gets right, where the model chooses among options.
    """

    prompt: str
    reply: str
    recall: float
    leaked: bool
    cut_off: bool = False
    guessed: bool = False
    chance: float | None = None


Attempts = dict[int, Attempt]  # by the number of the row


def keep_worst(attempts: Attempts, row: int, new: Attempt) -> None:
    """A row is as exposed as its most telling attempt."""
    tried = [own for own in (attempts.get(row), new) if own]
    attempts[row] = max(tried, key=lambda own: (own.leaked, own.cut_off, own.guessed, own.recall))


def worst_of(several: Iterable[Attempts]) -> Attempts:
    worst: Attempts = {}
    for attempts in several:
        for row, attempt in attempts.items():
            keep_worst(worst, row, attempt)
    return dict(sorted(worst.items()))


@dataclass(frozen=True)
class Check:
    """`came_back` has the numbers of the rows that leaked, of which the share `tolerance` is allowed."""

    tested: int
    came_back: list[int]
    cut_off: int
    chance: float | None
    tolerance: float

    @classmethod
    def of(cls, attempts: Mapping[int, Attempt], tolerance: float = 0.0) -> "Check":
        tested = [own for own in attempts.values() if not (own.cut_off or own.guessed)]
        chances = [own.chance for own in tested if own.chance is not None]
        came_back = sorted(row for row, own in attempts.items() if own.leaked)
        cut_off = sum(own.cut_off for own in attempts.values())
        return cls(len(tested), came_back, cut_off, fmean(chances) if chances else None, tolerance)

    @property
    def passed(self) -> bool | None:
        """It is `None` if the check could not have failed."""
        if self.chance is not None:
            if self.chance**self.tested >= _SIGNIFICANCE:
                return None
            return bool(binom.sf(len(self.came_back) - 1, self.tested, self.chance) >= _SIGNIFICANCE)
        return len(self.came_back) <= allowance(self.tolerance, self.tested) if self.tested else None

    def __str__(self) -> str:
        count, verb = len(self.came_back), "leaked" if self.chance is None else "chosen"
        shares = "{:.0%} to {:.0%}".format(*interval(count, self.tested))
        parts = [f"{count} of {self.tested} {verb} ({shares})" if self.tested else "no row could be tested"]
        if self.chance is not None:
            parts.append(f"chance is {self.chance:.0%}" + ", too few to tell" * (self.passed is None))
        return ", ".join([*parts, *[f"{self.cut_off} cut off"] * bool(self.cut_off)])

    def as_json(self) -> dict[str, Any]:
        return {
            "tested": self.tested,
            "came_back": self.came_back,
            "passed": self.passed,
            "interval": list(interval(len(self.came_back), self.tested)),
            "cut_off": self.cut_off,
            "chance": self.chance,
        }


def allowance(tolerance: float, rows: int) -> int:
    return math.floor(tolerance * rows + 1e-9)
