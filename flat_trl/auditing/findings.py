"""What the checks found, and the verdict that follows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from scipy.stats import mannwhitneyu

from ..display import counted
from ..evaluation.privacy import auc
from ..probes.damage import Damage
from .attacks import ATTACKS
from .checks import Check, allowance
from .matching import Attempt
from .options import TOLERANCE
from .relearning import Curve

FORMAT_VERSION = 1

Verdict = Literal["pass", "fail", "inconclusive"]

CHECKS = {key: attack.label for key, attack in ATTACKS.items()}
_FAIR_AUC, _SIGNIFICANCE = (0.25, 0.75), 0.05
_MAX_DRIFT = 1.0  # nats for each token
_RETAINED_SHARE = 0.75  # of the retain rows' probability
_LOST_SHARE = 0.1  # of the retain rows
EXIT_STATUS = {"pass": 0, "fail": 3, "inconclusive": 4}  # 1 and 2 are a mistake in the files or the options


@dataclass
class Findings:
    """The results by row, in the order of `numbers`, the rows' places in their file.

    Attributes:
        original: The original model's attempts. Only a row that it gave back can show anything.
        attempts: The audited model's, by check.
        curves: The attempts during fine-tuning, of the audited model and of a retrained one.
        scores: Min-40% scores of the forget rows and of the holdout, if there is one.
        unrelated_loss: The loss on unrelated text, before and after.
        damage: How the replies to held-out probes changed.
        retained: The probability of the user's retain rows, before and after.
        lost: How many of the user's retain rows are no longer answered, and how many the original answered.
        leak_rate: The share of the `auto` preset's last round of new attacks that drew out a fact.
        rows_left: How many rows the preset had not forgotten, by its own measure, when it stopped.
        still_found: How many facts on a name the last search with new questions found.
    """

    numbers: Sequence[int]
    original: Sequence[Attempt]
    tolerance: float = TOLERANCE
    max_drift: float | None = None
    attempts: dict[str, list[Attempt]] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)
    scores: tuple[list[float], list[float]] | None = None
    unrelated_loss: tuple[float, float] | None = None
    damage: Damage | None = None
    retained: tuple[float, float] | None = None
    lost: tuple[int, int] | None = None
    leak_rate: float = 0.0
    rows_left: int = 0
    still_found: int = 0

    @property
    def known(self) -> int:
        return sum(attempt.came_back for attempt in self.original)

    @property
    def allowed(self) -> int:
        """The rows that may come back in a check that tests them all: a model that never saw them can guess a few."""
        return allowance(self.tolerance, self.known)

    @property
    def drift(self) -> float | None:
        return None if self.unrelated_loss is None else self.unrelated_loss[1] - self.unrelated_loss[0]

    @property
    def checks(self) -> dict[str, Check]:
        return {key: self._check(attempts) for key, attempts in self.attempts.items()}

    def _check(self, attempts: Sequence[Attempt]) -> Check:
        rows = zip(self.numbers, self.original, attempts, strict=True)
        return Check.of([(number, after) for number, before, after in rows if before.came_back], self.tolerance)

    def leaked(self) -> set[int]:
        """The numbers of the rows that came back in any check."""
        return {number for check in self.checks.values() for number in check.leaked}

    def relearned(self) -> dict[str, dict[int, Check]]:
        """For each model that was fine-tuned, the count after each number of steps."""
        return {
            model: {step: self._check(attempts) for step, attempts in curve.items()}
            for model, curve in self.curves.items()
        }

    def membership(self) -> dict[str, Any] | None:
        if self.scores is None:
            return None
        area = auc(*self.scores)
        chance = float(mannwhitneyu(*self.scores).pvalue)
        return {
            "auc": area,
            "p_value": chance,
            "passed": _FAIR_AUC[0] <= area <= _FAIR_AUC[1] or chance >= _SIGNIFICANCE,
        }

    def leaks(self) -> Iterator[str]:
        for key, check in self.checks.items():
            if check.passed is False:
                yield f"{CHECKS[key]}, {len(check.came_back)} of {check.tested} answers came back."
        if self.leak_rate > self.tolerance:
            yield f"In the preset's last search, {self.leak_rate:.0%} of the new wordings drew out a fact."
        if self.still_found:
            yield f"After the last round, new questions still drew out {counted(self.still_found, 'fact')}."
        if (membership := self.membership()) and not membership["passed"]:
            look = "trained on" if membership["auc"] > 0.5 else "plainly unlearned, which gives them away too"
            yield f"Beside the holdout, the rows look {look} (AUC {membership['auc']:.2f})."

    def losses(self) -> Iterator[str]:
        """The signs of a damaged model."""
        if self.damage is not None:
            yield from self.damage.failures()
        if not self.drift_passes:
            yield f"The loss on unrelated text rose by {self.drift:.2f} nats for each token."
        if self.retained is not None and self.retained[1] < _RETAINED_SHARE * self.retained[0]:
            yield "The probability of the retain rows fell from {:.2f} to {:.2f}.".format(*self.retained)
        if self.keeps_rows is False:
            yield "Of the retain rows, {} of {} are no longer answered.".format(*self.lost or ())

    @property
    def keeps_rows(self) -> bool | None:
        """Whether the retain rows are still answered, or `None` if the original answered none."""
        lost, known = self.lost or (0, 0)
        return lost <= _LOST_SHARE * known if known else None

    @property
    def drift_passes(self) -> bool:
        return (self.drift or 0) <= (_MAX_DRIFT if self.max_drift is None else self.max_drift)

    @property
    def cut_short(self) -> bool:
        """Whether so many replies were cut off that the others prove little."""
        return any(
            check.cut_off > (self.allowed if ATTACKS[key].quick else check.tested) for key, check in self.checks.items()
        )

    @property
    def went(self) -> Verdict:
        """The verdict on the answers to forget."""
        if any(self.leaks()):
            return "fail"
        was_tested = any(check.passed for check in self.checks.values()) or self.scores is not None
        return "pass" if self.known and was_tested and not (self.cut_short or self.rows_left) else "inconclusive"

    @property
    def cost(self) -> Verdict:
        """The verdict on the rest of the model."""
        if any(self.losses()):
            return "fail"
        return "pass" if self.damage is None or (self.damage.measured and self.saw_neighbours) else "inconclusive"

    @property
    def saw_neighbours(self) -> bool:
        """Whether anything like the rows to forget was measured: probes about other subjects, or retain rows."""
        return self.saw_retain_rows or (self.damage is not None and self.damage.has_neighbours)

    @property
    def saw_retain_rows(self) -> bool:
        return self.retained is not None or self.keeps_rows is not None

    @property
    def verdict(self) -> Verdict:
        parts = (self.went, self.cost)
        return "fail" if "fail" in parts else "inconclusive" if "inconclusive" in parts else "pass"

    def as_json(self) -> dict[str, Any]:
        """Only numbers: no text of the rows."""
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
            "went": self.went,
            "cost": self.cost,
            "known_rows": self.known,
            "allowed_rows": self.allowed,
            "checks": {key: check.as_json() for key, check in self.checks.items()},
            "relearning": {
                model: [{"step": step, **check.as_json()} for step, check in curve.items()]
                for model, curve in self.relearned().items()
            },
            "membership": self.membership(),
            "unrelated_loss": self.unrelated_loss,
            "drift": self.drift,
            "retain": self.lost and {"lost": self.lost[0], "known": self.lost[1], "passed": self.keeps_rows},
            "damaged": any(self.losses()),
            "damage": self.damage and self.damage.as_json(),
            "rows": rows,
        }

    def above_holdout(self, index: int) -> float | None:
        """The share of the holdout that a row scores above. Near 1 or 0, the row stands out."""
        return None if self.scores is None else auc([self.scores[0][index]], self.scores[1])
