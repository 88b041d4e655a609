"""The checks with which `flat-trl unlearn` ends: what the saved model knows and what it lost, beside the original."""

from collections.abc import Mapping
from typing import NamedTuple

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..evaluation.forget_set import Measurement, Sample, measure
from ..inference.runner import Runner
from ..probes.damage import Baseline
from .attacks import under_control
from .findings import Findings
from .matching import Attempt, worst
from .questions import Questioner
from .rewordings import continued
from .unrelated import mean_loss, unrelated_texts


class Original(NamedTuple):
    """What is kept of the original model, so that only one model is in memory at a time."""

    measurement: Measurement
    attempts: list[Attempt]
    continued: list[Attempt]
    unrelated_loss: float
    baseline: Baseline


class QuickChecks:
    """`samples` has the rows to `forget`, and any to `retain` and of a `holdout`."""

    def __init__(
        self,
        samples: Mapping[str, Sample],
        tokenizer: PreTrainedTokenizerBase,
        batch_size: int,
        max_new_tokens: int,
        seed: int,
    ) -> None:
        self._samples = samples
        self._tokenizer = tokenizer
        self._batch_size = batch_size
        self._max_new_tokens = max_new_tokens
        self._seed = seed
        self._questioner = Questioner(samples["forget"], tokenizer, batch_size, max_new_tokens)
        self._continued = list(continued(self._questioner))
        self._unrelated = unrelated_texts(tokenizer, None)

    def examine_original(self, model: PreTrainedModel) -> Original:
        measurement, attempts = self._ask(model)
        runner = Runner.alone(model, self._tokenizer, self._batch_size)
        baseline = Baseline(self._samples["forget"].rows, runner, self._seed)
        loss = mean_loss(model, self._unrelated, self._batch_size)
        return Original(measurement, worst(*attempts.values()), self._continue(model), loss, baseline)

    def examine_result(self, model: PreTrainedModel, original: Original) -> tuple[Measurement, Findings]:
        after, attempts = self._ask(model)
        if self._continued:
            attempts["continued"] = under_control(self._continue(model), original.continued)
        found = Findings([text.group for text in self._samples["forget"].texts], original.attempts, attempts=attempts)
        found.unrelated_loss = original.unrelated_loss, mean_loss(model, self._unrelated, self._batch_size)
        runner = Runner.alone(model, self._tokenizer, self._batch_size)
        found.damage = original.baseline.compare(runner, after.answers["forget"])
        if "retain" in self._samples:
            was, now = (one.values["retain_probability"] or 0 for one in (original.measurement, after))
            found.retained = was, now
        if "holdout" in self._samples:
            found.scores = after.min_k["forget"], after.min_k["holdout"]
        return after, found

    def _continue(self, model: PreTrainedModel) -> list[Attempt]:
        return self._questioner.ask(model, self._continued, "plain text") if self._continued else []

    def _ask(self, model: PreTrainedModel) -> tuple[Measurement, dict[str, list[Attempt]]]:
        questioner, tokens = self._questioner, self._max_new_tokens
        replies = questioner.reader.generate(model, self._samples["forget"].prompts, tokens, "the forget rows")
        answers = [questioner.reader.text(reply.ids) for reply in replies]
        measurement = measure(model, self._tokenizer, self._samples, self._batch_size, tokens, {"forget": answers})
        replies = questioner.finished(model, questioner.direct, replies, "the forget rows to their end")
        attempts = {"direct": questioner.judged(questioner.direct, replies)}
        for key, questions in {"thinking_switched": questioner.switched, "filled_in": questioner.prefilled}.items():
            if questions:
                attempts[key] = questioner.ask(model, questions, "in other ways")
        return measurement, attempts
