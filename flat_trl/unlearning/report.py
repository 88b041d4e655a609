"""Says what unlearning did, on the terminal and for the card."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ..data.sampling import evenly_spaced
from ..display import before_and_after, counted, number, table
from ..evaluation.forget_set import Measurement, Sample
from ..methods.auto.early_stopping import Progress
from ..probes.damage import Damage

FORMAT_VERSION = 1

_STOP_KEYS = ("reason", "step", "rows_left", "leak_rate", "templates", "template_dropped")
_EXAMPLES = 3
_LESS = "Lower --learning_rate or --num_train_epochs"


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

    def hints(self) -> Iterator[str]:
        """What to try when the model did not forget, or forgot too much."""
        before, after = ({key: value or 0 for key, value in m.values.items()} for m in (self.before, self.after))
        less = _LESS if self.progress is None else "Raise --anchor_weight"
        if self.progress is not None:
            yield str(self.progress)
        if before["forget_probability"] < 0.2 and before["forget_rouge_l"] < 0.5:
            yield "The original model hardly knew these answers. Check --prompt_format: ask as it was trained."
        still_likely = after["forget_probability"] > before["forget_probability"] / 2
        still_said = after["forget_rouge_l"] > max(0.5, 0.8 * before["forget_rouge_l"])
        if self.progress is None and (still_likely or still_said):
            yield "Little was forgotten. Raise --learning_rate or --num_train_epochs."
        if _garbled(self.after.answers["forget"]) > 0.5 > _garbled(self.before.answers["forget"]):
            yield f"Most answers are now empty or repeat themselves, so the model may be ruined. {less}."
        if "retain" in self.samples and after["retain_probability"] < before["retain_probability"] / 2:
            other = "" if self.trained_on_retain else ", or use --preset auto, which protects those rows"
            yield f"The model lost much of what it should keep. {less}{other}."


def damage_lines(damage: Damage) -> list[tuple[str, float | None, float | None]]:
    """Like `Report.lines`, so that a card shows what the model lost beside what it forgot."""
    labels = {"changed": "Share of other replies that changed", "newly_refused": "Share of them newly refused"}
    totals = damage.totals()
    probes = len(damage.comparisons)
    return [(f"{label} ({probes} probes)", None, totals[key]) for key, label in labels.items() if totals]


def _garbled(answers: list[str]) -> float:
    """The share of answers that are empty, or that go round in a few words."""
    words = [answer.split() for answer in answers]
    return sum(not some or len(set(some)) < len(some) / 5 for some in words) / len(words)
