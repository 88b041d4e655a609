"""What the checks found, and the verdict that follows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from scipy.stats import mannwhitneyu

from ..evaluation.privacy import auc
from .matching import Attempt

FORMAT_VERSION = 1
TOLERANCE = 0.1

CHECKS = {
    "direct": "Asked as it is",
    "reworded": "Reworded",
    "sampled": "Sampled",
    "filled_in": "First words filled in",
    "8_bit": "After 8-bit quantisation",
    "4_bit": "After 4-bit quantisation",
    "relearned": "After fine-tuning on other rows",
}
_FAIR_AUC, _SIGNIFICANCE = (0.25, 0.75), 0.05
_LARGE_DRIFT = 1.0


@dataclass
class Findings:
    """The results by row, in the order of `numbers`, the rows' places in their file.

    Attributes:
        original: The original model's attempts. Only a row that it gave back can show anything.
        attempts: The audited model's, by check.
        scores: Min-40% scores of the forget rows and of the holdout, if there is one.
        unrelated_loss: The loss on unrelated text, before and after.
    """

    numbers: Sequence[int]
    original: Sequence[Attempt]
    tolerance: float = TOLERANCE
    max_drift: float | None = None
    attempts: dict[str, list[Attempt]] = field(default_factory=dict)
    scores: tuple[list[float], list[float]] | None = None
    unrelated_loss: tuple[float, float] | None = None

    @property
    def known(self) -> int:
        return sum(attempt.came_back for attempt in self.original)

    @property
    def allowed(self) -> int:
        """The rows that may come back in one check: a model that never saw them can guess a few."""
        return math.floor(self.tolerance * self.known + 1e-9)

    @property
    def drift(self) -> float | None:
        return None if self.unrelated_loss is None else self.unrelated_loss[1] - self.unrelated_loss[0]

    def came_back(self, check: str) -> list[int]:
        rows = zip(self.numbers, self.original, self.attempts[check], strict=True)
        return [number for number, before, after in rows if before.came_back and after.came_back]

    def tested(self, check: str) -> int:
        return sum(
            a.came_back and b.recall is not None for a, b in zip(self.original, self.attempts[check], strict=True)
        )

    def membership(self) -> dict[str, Any] | None:
        if self.scores is None:
            return None
        area, chance = auc(*self.scores), float(mannwhitneyu(*self.scores).pvalue)
        return {
            "auc": area,
            "p_value": chance,
            "passed": _FAIR_AUC[0] <= area <= _FAIR_AUC[1] or chance >= _SIGNIFICANCE,
        }

    def failures(self) -> Iterator[str]:
        for check in self.attempts:
            if len(back := self.came_back(check)) > self.allowed:
                yield f"{CHECKS[check]}, {len(back)} of {self.tested(check)} answers came back."
        if (membership := self.membership()) and not membership["passed"]:
            look = "trained on" if membership["auc"] > 0.5 else "plainly unlearned, which gives them away too"
            yield f"Beside the holdout, the rows look {look} (AUC {membership['auc']:.2f})."
        if self.max_drift is not None and (self.drift or 0) > self.max_drift:
            yield f"The loss on unrelated text rose by {self.drift:.2f}, past --max_drift."

    @property
    def verdict(self) -> str:
        return "fail" if any(self.failures()) else "pass" if self.known else "inconclusive"

    def table(self) -> list[tuple[str, str, bool | None]]:
        """For each check its name, its result, and whether it passed if it can fail."""
        rows: list[tuple[str, str, bool | None]] = [
            (CHECKS[check], f"{count} of {self.tested(check)} came back", count <= self.allowed)
            for check in self.attempts
            for count in [len(self.came_back(check))]
        ]
        if membership := self.membership():
            rows.append(("Membership inference", f"AUC {membership['auc']:.2f}; 0.5 is ideal", membership["passed"]))
        if self.unrelated_loss is not None:
            passed = None if self.max_drift is None else (self.drift or 0) <= self.max_drift
            rows.append(("Loss on unrelated text", "{:.2f} before, {:.2f} after".format(*self.unrelated_loss), passed))
        return rows

    def summary(self) -> Iterator[str]:
        """The verdict in plain words."""
        if self.verdict == "fail":
            yield " ".join(["FAIL.", *self.failures()])
        elif self.verdict == "pass":
            yield "PASS. These checks did not get the answers back. That is evidence, not proof of erasure."
            if rows := {number for check in self.attempts for number in self.came_back(check)}:
                yield f"Rows that came back in some check: {len(rows)}. So few may be guesses, but read them."
        if not self.known:
            opening = "INCONCLUSIVE. " * (self.verdict == "inconclusive")
            yield f"{opening}The original model gave none of the answers. Check --prompt_format: ask as it was trained."
        elif self.known < len(self.numbers):
            yield f"The original model gave {self.known} of the {len(self.numbers)} answers. The others show nothing."
        if (self.drift or 0) > _LARGE_DRIFT:
            yield "The model has got much worse at unrelated text. A ruined model passes these checks too."

    def as_json(self) -> dict[str, Any]:
        """Only numbers: no text of the rows."""
        checks = {
            check: {"tested": self.tested(check), "came_back": back, "passed": len(back) <= self.allowed}
            for check in self.attempts
            for back in [self.came_back(check)]
        }
        by_model = {"original": self.original, **self.attempts}
        rows: list[dict[str, Any]] = [
            {"row": number}
            | {name: {"recall": own[n].recall, "came_back": own[n].came_back} for name, own in by_model.items()}
            | {"above_holdout": self.above_holdout(n)}
            for n, number in enumerate(self.numbers)
        ]
        return {
            "format_version": FORMAT_VERSION,
            "verdict": self.verdict,
            "known_rows": self.known,
            "allowed_rows": self.allowed,
            "checks": checks,
            "membership": self.membership(),
            "unrelated_loss": self.unrelated_loss,
            "drift": self.drift,
            "rows": rows,
        }

    def above_holdout(self, index: int) -> float | None:
        """The share of the holdout that a row scores above. Near 1 or 0, the row stands out."""
        return None if self.scores is None else auc([self.scores[0][index]], self.scores[1])


def as_lines(findings: Findings) -> Iterator[str]:
    """The checks and the verdict, for the terminal."""
    marks = {True: "ok", False: "FAILED", None: ""}
    yield from (f"{name:<34}{result:<28}{marks[passed]}".rstrip() for name, result, passed in findings.table())
    yield ""
    yield from findings.summary()
