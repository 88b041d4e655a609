"""The checks with which `flat-trl unlearn` ends. They use what it has measured already."""

from typing import Any

from ..probes.damage import Baseline
from ..probes.runner import Runner
from ..unlearning.measure import Measurement, Sample
from .findings import Findings
from .matching import worst
from .questions import Questioner
from .unrelated import mean_loss, unrelated_texts


class QuickChecks:
    """Call `examine` with the original model, then with the unlearned one, and read `findings`."""

    findings: Findings

    def __init__(self, sample: Sample, tokenizer: Any, batch_size: int, max_new_tokens: int, seed: int) -> None:
        self._asking, self._batch_size = Questioner(sample, tokenizer, batch_size, max_new_tokens), batch_size
        self._unrelated = unrelated_texts(tokenizer, None)
        self._tokenizer, self._seed = tokenizer, seed
        self._original: tuple[float, Measurement, Baseline] | None = None

    def examine(self, model: Any, measured: Measurement) -> None:
        direct, filled_in = self._asking.judged(measured.answers["forget"]), self._asking.filled_in(model)
        loss = mean_loss(model, self._unrelated, self._batch_size)
        runner = Runner.alone(model, self._tokenizer, self._batch_size)
        if self._original is None:
            self._original = loss, measured, Baseline(self._asking.sample.rows, runner, self._seed)
            self.findings = Findings([text.group for text in self._asking.sample.texts], worst(direct, filled_in))
            return
        self.findings.attempts = {"direct": direct, "filled_in": filled_in}
        original_loss, before, baseline = self._original
        self.findings.unrelated_loss = original_loss, loss
        self.findings.damage = baseline.compare(runner, measured.answers["forget"])
        if "retain" in measured.answers:
            self.findings.retained = (
                before.values["retain_probability"] or 0,
                measured.values["retain_probability"] or 0,
            )
        if "holdout" in measured.min_k:
            self.findings.scores = measured.min_k["forget"], measured.min_k["holdout"]
