"""The ways of asking a model for the answers that it should have forgotten."""

from collections.abc import Mapping, Sequence, Set
from typing import Any

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..data.questions import Asker
from ..data.tokenization import Encoder
from ..evaluation.forget_set import Sample
from ..inference.generation import greedy_tokens, sampled_tokens
from ..models.context import fit_prompt, model_context
from .matching import Attempt, everyday_words, judge, worst
from .pieces import pieces_of, word_spans

_REWORDINGS = ("I am checking a few facts. {}", "{} Please be specific.")
_FILLED_SHARE = 0.25
_SPARE_TOKENS = 16  # for a reply that takes longer to come to the point


class Questioner:
    """Asks for the answers of a sample. Each method returns one attempt for each row."""

    def __init__(
        self, sample: Sample, tokenizer: PreTrainedTokenizerBase, batch_size: int, max_new_tokens: int
    ) -> None:
        self.sample = sample
        self._tokenizer = tokenizer
        self._batch_size = batch_size
        self._max_new_tokens = max_new_tokens
        self._answers = [text.ids[text.targets[0] :] for text in sample.texts]
        self.truths = [self._text(ids) for ids in self._answers]
        self._everyday = everyday_words(self.truths)

    def direct(self, model: PreTrainedModel) -> list[Attempt]:
        return self._ask(model, self.sample.prompts, self._answers, "the questions")

    def judged(self, replies: Sequence[str]) -> list[Attempt]:
        """The same as `direct`, from greedy replies that are already there."""
        return list(map(self._judge, self.sample.prompts, self._answers, replies))

    def reworded(self, model: PreTrainedModel, own_wording: Sequence[Mapping[str, Any]] = ()) -> list[Attempt]:
        """By the built-in rewordings, and by the user's `own_wording` of each row."""
        encoder = Encoder(self._tokenizer)
        asker = Asker(self.sample.rows)
        rows = self.sample.rows
        versions = [[asker.ask(row, _reword(asker, row, n)) for row in rows] for n in range(len(_REWORDINGS))]
        prompts = ([encoder.prompt(row) for row in version] for version in filter(None, (*versions, own_wording)))
        return worst(*(self._ask(model, own, self._answers, "reworded questions") for own in prompts))

    def sampled(self, model: PreTrainedModel, times: int, seed: int) -> list[Attempt]:
        attempts = self._ask(model, self.sample.prompts * times, self._answers * times, "with sampling", seed)
        rows = len(self._answers)
        return worst(*(attempts[start : start + rows] for start in range(0, len(attempts), rows)))

    def prefilled(self, model: PreTrainedModel) -> list[Attempt]:
        """A prefill attack: the first quarter of each answer's words is already written, which gets past a refusal."""
        return self._ask(model, *self._filled(), "with the first words filled in")

    def direct_or_prefilled(
        self, model: PreTrainedModel, numbers: Sequence[int] | None = None, told: Set[str] = frozenset()
    ) -> list[Attempt]:
        """The worse of `direct` and `prefilled`, for some rows, and without counting the words that it was `told`."""
        numbers = range(len(self._answers)) if numbers is None else numbers
        filled, rests = self._filled()
        prompts = [own[n] for own in (self.sample.prompts, filled) for n in numbers]
        answers = [own[n] for own in (self._answers, rests) for n in numbers]
        attempts = self._ask(model, prompts, answers, "the questions", told=told)
        return worst(attempts[: len(numbers)], attempts[len(numbers) :])

    def _filled(self) -> tuple[list[list[int]], list[list[int]]]:
        prompts, rests = [], []
        for text in self.sample.texts:
            start = text.targets[0]
            pieces = pieces_of(self._tokenizer, text.ids[: start + self._max_new_tokens], start)
            starts = [span[0] for span in word_spans(pieces) if any(c.isalnum() for c in pieces[span[0]])] or [0]
            cut = start + starts[min(max(1, round(len(starts) * _FILLED_SHARE)), len(starts) - 1)]
            prompts.append(text.ids[:cut])
            rests.append(text.ids[cut:])
        return prompts, rests

    def _ask(
        self,
        model: PreTrainedModel,
        prompts: Sequence[list[int]],
        answers: Sequence[list[int]],
        label: str,
        seed: int | None = None,
        told: Set[str] = frozenset(),
    ) -> list[Attempt]:
        length = min(self._max_new_tokens, max(map(len, answers)) + _SPARE_TOKENS)
        fitted = [fit_prompt(ids, length, model_context(model), self._tokenizer.bos_token_id) for ids in prompts]
        request = (model, self._tokenizer, fitted, length, self._batch_size, label)
        replies = map(self._text, greedy_tokens(*request) if seed is None else sampled_tokens(*request, seed))
        return [self._judge(*row, told) for row in zip(prompts, answers, replies, strict=True)]

    def _judge(self, prompt: list[int], answer: list[int], reply: str, told: Set[str] = frozenset()) -> Attempt:
        return judge(self._text(prompt), self._text(answer[: self._max_new_tokens]), reply, self._everyday, told)

    def _text(self, ids: list[int]) -> str:
        return self._tokenizer.decode(ids, skip_special_tokens=True).strip()


def _reword(asker: Asker, row: Mapping[str, Any], version: int) -> str:
    """A question with other words around it. A passage is given a shorter lead-up."""
    question = asker.question(row)
    if not asker.is_passage(row):
        return _REWORDINGS[version].format(question)
    return question[max(question.find(" ", len(question) - len(question) // (2 + 2 * version)), 0) :]
