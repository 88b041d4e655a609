"""What the checks found, and the verdict that follows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from scipy.stats import mannwhitneyu

from ..display import table
from ..evaluation.privacy import auc
from ..probes.damage import KINDS, Damage
from .attacks import ATTACKS
from .matching import Attempt
from .options import TOLERANCE

FORMAT_VERSION = 1

CHECKS = {key: attack.label for key, attack in ATTACKS.items()}
_FAIR_AUC, _SIGNIFICANCE = (0.25, 0.75), 0.05
_MAX_DRIFT = 1.0  # nats for each token
_RETAINED_SHARE = 0.75  # of the retain rows' probability
EXIT_STATUS = {"pass": 0, "fail": 3, "inconclusive": 4}  # 1 and 2 are a mistake in the files or the options


@dataclass
class Findings:
    """The results by row, in the order of `numbers`, the rows' places in their file.

    Attributes:
        original: The original model's attempts. Only a row that it gave back can show anything.
        attempts: The audited model's, by check.
        scores: Min-40% scores of the forget rows and of the holdout, if there is one.
        unrelated_loss: The loss on unrelated text, before and after.
        damage: How the replies to held-out probes changed.
        retained: The probability of the user's retain rows, before and after.
        leak_rate: The share of the `auto` preset's last round of new attacks that drew out a fact.
    """

    numbers: Sequence[int]
    original: Sequence[Attempt]
    tolerance: float = TOLERANCE
    max_drift: float | None = None
    attempts: dict[str, list[Attempt]] = field(default_factory=dict)
    scores: tuple[list[float], list[float]] | None = None
    unrelated_loss: tuple[float, float] | None = None
    damage: Damage | None = None
    retained: tuple[float, float] | None = None
    leak_rate: float = 0.0

    @property
    def known(self) -> int:
        return sum(attempt.came_back for attempt in self.original)

    @property
    def allowed(self) -> int:
        """The rows that may come back in a check that tests them all: a model that never saw them can guess a few."""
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

    def passes(self, check: str) -> bool:
        """Whether so few rows came back that they may be guesses. The allowance is a share of the rows tested."""
        return len(self.came_back(check)) <= math.floor(self.tolerance * self.tested(check) + 1e-9)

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
        for check in self.attempts:
            if not self.passes(check):
                yield f"{CHECKS[check]}, {len(self.came_back(check))} of {self.tested(check)} answers came back."
        if self.leak_rate > self.tolerance:
            yield f"In the preset's last search, {self.leak_rate:.0%} of the new wordings drew out a fact."
        if (membership := self.membership()) and not membership["passed"]:
            look = "trained on" if membership["auc"] > 0.5 else "plainly unlearned, which gives them away too"
            yield f"Beside the holdout, the rows look {look} (AUC {membership['auc']:.2f})."

    def losses(self) -> Iterator[str]:
        """The signs of a damaged model."""
        if self.damage is not None:
            yield from self.damage.failures()
        if not self._drift_passes:
            yield f"The loss on unrelated text rose by {self.drift:.2f} nats for each token."
        if self.retained is not None and self.retained[1] < _RETAINED_SHARE * self.retained[0]:
            yield "The probability of the retain rows fell from {:.2f} to {:.2f}.".format(*self.retained)

    def failures(self) -> Iterator[str]:
        yield from self.leaks()
        yield from self.losses()

    @property
    def _drift_passes(self) -> bool:
        return (self.drift or 0) <= (_MAX_DRIFT if self.max_drift is None else self.max_drift)

    @property
    def _damage_unknown(self) -> bool:
        return self.damage is not None and not self.damage.measured

    @property
    def verdict(self) -> str:
        if any(self.failures()):
            return "fail"
        return "pass" if self.known and not self._damage_unknown else "inconclusive"

    def table(self) -> list[tuple[str, str, bool | None]]:
        """For each check its name, its result, and whether it passed if it can fail."""
        rows: list[tuple[str, str, bool | None]] = []
        for check in self.attempts:
            result = f"{len(self.came_back(check))} of {self.tested(check)} came back"
            rows.append((CHECKS[check], result, self.passes(check)))
        if membership := self.membership():
            rows.append(("Membership inference", f"AUC {membership['auc']:.2f}; 0.5 is ideal", membership["passed"]))
        if self.unrelated_loss is not None:
            change = "{:.2f} before, {:.2f} after".format(*self.unrelated_loss)
            rows.append(("Loss on unrelated text", change, self._drift_passes))
        for kind, own in (self.damage.by_kind() if self.damage else {}).items():
            result = "{changed} of {probes} changed, {newly_refused} refused, KL {opening_kl:.2f}".format(**own)
            rows.append((KINDS[kind], result, own["passed"]))
        return rows

    def summary(self) -> Iterator[str]:
        """The verdict in plain words: what went, what it cost, and what to do next."""
        leaks = list(self.leaks())
        losses = list(self.losses())
        if self.verdict == "fail":
            faults = {"The answers can still be found.": leaks, "The model is damaged.": losses}
            yield " ".join(["FAIL.", *(fault for fault, signs in faults.items() if signs)])
        elif self.verdict == "pass":
            yield "PASS. These checks found no leak and no damage. That is evidence, not proof of erasure."
        else:
            yield "INCONCLUSIVE."
        yield " ".join(["What went:", *self._what_went(), *leaks])
        yield " ".join(["What it cost:", *self._what_it_cost(), *losses])
        yield " ".join(["What to do next:", *self._next_steps(bool(leaks), bool(losses))])

    def _what_went(self) -> Iterator[str]:
        if not self.known:
            yield "Nothing can be shown. The original model gave none of the answers."
            return
        back = {number for check in self.attempts for number in self.came_back(check)}
        yield f"{self.known - len(back)} of {self.known} answers stayed away in every check."
        if self.known < len(self.numbers):
            yield f"The original model gave {self.known} of the {len(self.numbers)} answers. The others show nothing."
        if back and not any(self.leaks()):
            yield f"Rows that came back in some check: {len(back)}. So few may be guesses, but read them."

    def _what_it_cost(self) -> Iterator[str]:
        if self.damage is None or not self.damage.measured:
            yield "Unknown. The original model gave too few usable replies to other questions."
            return
        totals = self.damage.totals()
        yield (
            f"Of {len(self.damage.comparisons)} held-out replies, {totals['changed']:.0%} changed and "
            f"{totals['newly_refused']:.0%} are newly refused. "
            f"Their first tokens moved by {totals['opening_kl']:.2f} nats."
        )

    def _next_steps(self, leaks: bool, damaged: bool) -> Iterator[str]:
        if damaged:
            yield "Do not use this model. Unlearn again from the original, with the auto preset and --retain FILE."
            if "sampled" in self.attempts and self._drift_passes:
                yield "Only if it was trained anew, and so guesses differently, audit it with --max_changed 1."
        elif leaks:
            yield "Do not release this model. Add the wordings that leak as rows, and unlearn again."
        if not self.known or self._damage_unknown:
            yield "Check --prompt_format: ask as the model was trained."
        if self.verdict == "pass":
            harder = "" if "sampled" in self.attempts else "Run `flat-trl audit`, which tries harder. "
            yield f"{harder}Try questions of your own, on what should be gone and on what should stay."

    def as_json(self) -> dict[str, Any]:
        """Only numbers: no text of the rows."""
        checks = {
            check: {"tested": self.tested(check), "came_back": self.came_back(check), "passed": self.passes(check)}
            for check in self.attempts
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
            "damaged": any(self.losses()),
            "damage": self.damage and self.damage.as_json(),
            "rows": rows,
        }

    def above_holdout(self, index: int) -> float | None:
        """The share of the holdout that a row scores above. Near 1 or 0, the row stands out."""
        return None if self.scores is None else auc([self.scores[0][index]], self.scores[1])


def as_lines(findings: Findings) -> Iterator[str]:
    """The checks and the verdict, for the terminal."""
    marks = {True: "ok", False: "FAILED", None: ""}
    yield table([(name, result, marks[passed]) for name, result, passed in findings.table()], numeric=False)
    yield ""
    yield from findings.summary()
