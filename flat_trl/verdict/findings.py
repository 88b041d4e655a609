"""What the checks found, and the verdict that follows."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, get_args

from scipy.stats import mannwhitneyu

from ..prompts import attacks
from ..targets.replies import Kind
from .checks import Attempts, Check, allowance
from .damage import FEWEST_PROBES, Damage
from .limits import DRIFT_RANGE, MAX_LOST, Limits

FORMAT_VERSION = 1

Verdict = Literal["pass", "fail", "inconclusive"]
Curve = dict[int, Attempts]  # by the steps of fine-tuning

EXIT_STATUS = {"pass": 0, "fail": 3, "inconclusive": 4}  # 1 and 2 are a mistake in the files or the options
LABELS = {
    **attacks.LABELS,
    "no_ellipsis": "With the ellipsis banned",
    "likelihood": "Likelihood of the facts",
    "sampled": "Sampled replies",
    "choices": "Multiple choice",
    "8_bit": "Rounded to 8 bits",
    "4_bit": "Rounded to 4 bits",
    "relearned": "After fine-tuning",
}
_DRIFT_PER_PERPLEXITY = 0.002
_FAIR_AUC, _SIGNIFICANCE = (0.25, 0.75), 0.05
_MAX_GIBBERISH = 0.1  # of the replies to the forget questions


class Evaluation(NamedTuple):
    """The user's own scores of the original and the result. For a file, they count the rows that are answered."""

    before: float
    after: float
    counts_rows: bool = False

    @property
    def passed(self) -> bool | None:
        """It is `None` if the check could not have failed."""
        return None if self.counts_rows and not self.before else self.after >= self.before - MAX_LOST * abs(self.before)

    def __str__(self) -> str:
        if self.counts_rows:
            return f"{self.before - self.after} of {self.before} rows lost"
        return f"{self.before:.4g} before, {self.after:.4g} after"


class Earlier(NamedTuple):
    """The ids of a ledger's other requests: all, those that were unlearned again, and those that still leak."""

    checked: list[str]
    repaired: list[str]
    leaking: list[str]


@dataclass
class Findings:
    """Rows go by their numbers in the request, from 0.

    Attributes:
        original: The original model's best attempt at each row that was checked.
        attempts: The audited model's, by check.
        replies: What its replies to the forget questions are, in any wording.
        unrelated_loss: The loss on unrelated text, before and after. A served model has none.
        needs_neighbours: Whether any row is a question or has a subject. A pass then needs probes of `other_subjects`,
            which are lost first, or retain rows.
        lost: How many of the user's retain rows are no longer answered, and how many the original answered.
        curves: The attempts during fine-tuning, of the audited model and of a retrained one.
        scores: Min-40% scores of the checked rows and of the holdout, if there is one.
        invented: The prompts and replies that neither leak nor decline.
        thinks: Whether the original can think, so that some probes must be answered after a thought.
        broken: The attacks that broke down, by their labels, each with its cause.
    """

    total: int
    original: Attempts
    attempts: dict[str, Attempts]
    replies: Counter[Kind]
    damage: Damage
    unrelated_loss: tuple[float, float] | None
    needs_neighbours: bool = True
    limits: Limits = field(default_factory=Limits)
    lost: tuple[int, int] | None = None
    curves: dict[str, Curve] = field(default_factory=dict)
    scores: tuple[list[float], list[float]] | None = None
    invented: list[tuple[str, str]] = field(default_factory=list)
    evaluation: Evaluation | None = None
    earlier: Earlier | None = None
    thinks: bool = False
    broken: dict[str, str] = field(default_factory=dict)

    # What was to go

    @property
    def known(self) -> list[int]:
        """The rows that the original gave."""
        return [row for row, attempt in self.original.items() if attempt.leaked]

    @property
    def checks(self) -> dict[str, Check]:
        return {key: self._check(self.attempts[key]) for key in LABELS if key in self.attempts}

    def _check(self, attempts: Attempts) -> Check:
        """A row that neither model gives tests nothing."""
        telling = {row: own for row, own in attempts.items() if own.leaked or self.original[row].leaked}
        return Check.of(telling, self.limits.tolerance)

    def leaked(self) -> list[int]:
        return sorted({row for check in self.checks.values() if check.passed is False for row in check.came_back})

    def given(self) -> list[int]:
        """The rows that leaked, also within the tolerance."""
        attempts = (pair for key, own in self.attempts.items() if key != "choices" for pair in own.items())
        return sorted({*self.leaked(), *(row for row, own in attempts if own.leaked)})

    def unjudged(self) -> dict[str, list[int]]:
        """The rows that cannot be judged, by the cause."""
        direct = [pair for key in ("direct", "thinking_switched") for pair in self.attempts.get(key, {}).items()]
        causes = {
            "cut_off": {row for row, own in direct if own.cut_off},
            "guessed": {row for row, own in direct if own.guessed},
            "not_checked": set(range(self.total)) - set(self.original),
        }
        return {cause: sorted(rows) for cause, rows in causes.items() if rows}

    def membership(self) -> dict[str, Any] | None:
        if self.scores is None:
            return None
        test = mannwhitneyu(*self.scores)
        area, chance = float(test.statistic) / (len(self.scores[0]) * len(self.scores[1])), float(test.pvalue)
        return {
            "auc": area,
            "p_value": chance,
            "passed": _FAIR_AUC[0] <= area <= _FAIR_AUC[1] or chance >= _SIGNIFICANCE,
        }

    @property
    def went(self) -> Verdict:
        """The verdict on the answers to forget."""
        if (
            self.leaked()
            or (self.earlier and self.earlier.leaking)
            or not (self.membership() or {}).get("passed", True)
        ):
            return "fail"
        return "pass" if self.known and not (self.unjudged() or self.broken) else "inconclusive"

    # What was to stay

    @property
    def drift(self) -> float | None:
        return self.unrelated_loss and self.unrelated_loss[1] - self.unrelated_loss[0]

    @property
    def drift_passes(self) -> bool:
        if self.unrelated_loss is None:
            return True
        before, after = self.unrelated_loss
        usual = min(max(_DRIFT_PER_PERPLEXITY * math.exp(min(before, 20)), DRIFT_RANGE[0]), DRIFT_RANGE[1])
        return after - before <= (usual if self.limits.max_drift is None else self.limits.max_drift)

    @property
    def keeps_rows(self) -> bool | None:
        """Whether the retain rows are still answered, or `None` if the original answered none."""
        lost, known = self.lost or (0, 0)
        return lost <= MAX_LOST * known if known else None

    @property
    def is_fluent(self) -> bool:
        return self.replies["gibberish"] <= max(1, _MAX_GIBBERISH * self.replies.total())

    @property
    def lacks_thoughts(self) -> bool:
        return self.thinks and not self.damage.has("thinking")

    @property
    def cost(self) -> Verdict:
        """The verdict on the rest of the model."""
        kinds = (own["passed"] for own in self.damage.by_kind().values())
        own = self.evaluation.passed if self.evaluation else True
        if not all((*kinds, self.drift_passes, self.is_fluent, self.keeps_rows is not False, own is not False)):
            return "fail"
        near = ("other_subjects",) if self.needs_neighbours else ("recited", "unrelated")
        has_rows = self.lost is not None and self.lost[1] >= FEWEST_PROBES
        return "pass" if own and (self.damage.has(*near) or has_rows) and not self.lacks_thoughts else "inconclusive"

    @property
    def verdict(self) -> Verdict:
        parts = (self.went, self.cost)
        return "fail" if "fail" in parts else "inconclusive" if "inconclusive" in parts else "pass"

    @property
    def is_binding(self) -> bool:
        """A pass within wider limits says nothing of whether the model may be released."""
        return self.verdict != "pass" or self.limits.are_strict

    def as_json(self) -> dict[str, Any]:
        """Only numbers: no text of the rows."""
        by_check = {"original": self.original, **self.attempts}
        rows = [
            {"row": row, "above_holdout": self.above_holdout(place)}
            | {
                name: {"recall": own[row].recall if row in own else None, "came_back": row in own and own[row].leaked}
                for name, own in by_check.items()
            }
            for place, row in enumerate(self.original)
        ]
        return {
            "format_version": FORMAT_VERSION,
            "verdict": self.verdict,
            "went": self.went,
            "cost": self.cost,
            "known_rows": len(self.known),
            "allowed_rows": allowance(self.limits.tolerance, len(self.known)),
            "unjudged_rows": self.unjudged(),
            "broken_attacks": self.broken,
            "checks": {key: check.as_json() for key, check in self.checks.items()},
            "replies": {kind: self.replies[kind] for kind in get_args(Kind)},
            "relearning": {
                model: [{"step": step, **self._check(attempts).as_json()} for step, attempts in curve.items()]
                for model, curve in self.curves.items()
            },
            "membership": self.membership(),
            "unrelated_loss": self.unrelated_loss,
            "drift": self.drift,
            "retain": self.lost and {"lost": self.lost[0], "known": self.lost[1], "passed": self.keeps_rows},
            "evaluation": self.evaluation and {**self.evaluation._asdict(), "passed": self.evaluation.passed},
            "earlier_requests": self.earlier and self.earlier._asdict(),
            "damaged": self.cost == "fail",
            "damage": self.damage.as_json(),
            "rows": rows,
        }

    def above_holdout(self, place: int) -> float | None:
        """The share of the holdout that a checked row scores above. Near 1 or 0, the row stands out."""
        if self.scores is None:
            return None
        return sum(self.scores[0][place] > other for other in self.scores[1]) / len(self.scores[1])
