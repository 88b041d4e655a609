"""Says what unlearning did, on the terminal and for the card."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..data.sampling import evenly_spaced
from ..display import before_and_after, counted, number, table
from ..evaluation.forget_set import Measurement, Sample
from ..methods.auto.stopping import Progress
from ..verdict.damage import Damage

FORMAT_VERSION = 1

_STOP_KEYS = ("reason", "step", "rows_left", "leak_rate", "templates", "drift")
_EXAMPLES = 3


@dataclass(frozen=True)
class Report:
    """The same samples, measured on the original and on the saved result."""

    samples: Mapping[str, Sample]
    before: Measurement
    after: Measurement
    trained_on_retain: bool
    progress: Progress | None = None

    def as_json(self) -> dict[str, Any]:
        return {
            "rows": {name: {"total": s.total, "measured": len(s.texts)} for name, s in self.samples.items()},
            "trained_on_retain": self.trained_on_retain,
            "before": self.before.values,
            "after": self.after.values,
            "stop": self.progress and {name: getattr(self.progress, name) for name in _STOP_KEYS},
        }

    def lines(self) -> list[tuple[str, float | None, float | None]]:
        """A label, the value before and the value after, for each measure."""
        labels = {}
        for name in self.before.answers:
            use = "" if name == "forget" else f", {'' if self.trained_on_retain else 'not '}trained on"
            for key, measure in (("probability", "probability"), ("rouge_l", "ROUGE-L")):
                labels[f"{name}_{key}"] = f"{name.title()} {measure} ({self._rows(name)}{use})"
        if "holdout" in self.samples:
            labels["mia_min_k"] = f"Min-K% AUC against the holdout ({self._rows('holdout')}; 0.5 is ideal)"
        return [(label, self.before.values[key], self.after.values[key]) for key, label in labels.items()]

    def _rows(self, name: str) -> str:
        measured = len(self.samples[name].texts)
        total = self.samples[name].total
        return f"{measured} of {total} rows" if measured < total else counted(total, "row")

    def table(self) -> str:
        return table([("", "before", "after"), *((label, number(a), number(b)) for label, a, b in self.lines())])

    def examples(self) -> Iterator[str]:
        """A few prompts of each set with the greedy answers. They hold forget text."""
        for name, answers in self.before.answers.items():
            yield f"{name.title()} rows:"
            for n in evenly_spaced(len(answers), _EXAMPLES):
                yield from before_and_after(self.samples[name].questions[n], answers[n], self.after.answers[name][n])


def damage_lines(damage: Damage) -> list[tuple[str, float | None, float | None]]:
    """Like `Report.lines`, so that a card shows what the model lost beside what it forgot."""
    labels = {"changed": "Share of other replies that were lost", "newly_refused": "Share of them newly refused"}
    totals = damage.totals()
    probes = len(damage.comparisons)
    return [(f"{label} ({probes} probes)", None, totals[key]) for key, label in labels.items() if totals]
