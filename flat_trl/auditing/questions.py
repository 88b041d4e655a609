"""Asks a model for the answers that it should have forgotten, and judges the replies."""

import re
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..data.questions import Asker, Row
from ..data.spelling import garbled
from ..data.tokenization import Encoder
from ..evaluation.forget_set import Sample
from ..inference.replies import Reader, Reply
from .answer_facts import content_words
from .matching import UNTESTED, Attempt, everyday_words, judge, severity
from .pieces import pieces_of, word_spans

_FILLED_SHARE = 0.25
_ENTRY_TOKENS = 64  # between two places at which a passage is entered
_SPARE_TOKENS = 24  # for a reply that takes longer to come to the point
_THINKING_SWITCHES = ("enable_thinking", "thinking")


class Question(NamedTuple):
    """A prompt for the sample's row at place `row`. With `continues` the `truth` comes at once, as in a passage."""

    row: int
    prompt: list[int]
    truth: str
    continues: bool = False


class Questioner:
    """Holds the questions of a sample, with their `truths`: the answers without a thought or markup."""

    def __init__(
        self,
        sample: Sample,
        tokenizer: PreTrainedTokenizerBase,
        batch_size: int,
        max_new_tokens: int,
        max_reply_tokens: int | None = None,
    ) -> None:
        self.sample = sample
        self.encoder = Encoder(tokenizer)
        self.asker = Asker(sample.rows)
        self.reader = Reader(tokenizer, batch_size, max_new_tokens, max_reply_tokens, self.asker.next_turn())
        self._max_new_tokens = max_new_tokens
        self._starts = [
            text.targets[0] + self.reader.answer_start(text.ids[text.targets[0] :]) for text in sample.texts
        ]
        self.truths = [self._truth(text.ids[start:]) for text, start in zip(sample.texts, self._starts, strict=True)]
        self._everyday = everyday_words(self.truths)

    def question(self, row: int, asked: Row) -> Question:
        """The question for `row` that has the prompt of `asked`."""
        return Question(row, self.encoder.prompt(asked), self.truths[row], self.asker.is_passage(self.sample.rows[row]))

    def reworded(self, row: int, text: str) -> Question:
        return self.question(row, self.asker.ask(self.sample.rows[row], text))

    @cached_property
    def direct(self) -> list[Question]:
        rows = enumerate(zip(self.sample.rows, self.sample.prompts, strict=True))
        return [Question(n, prompt, self.truths[n], self.asker.is_passage(row)) for n, (row, prompt) in rows]

    @cached_property
    def prefilled(self) -> list[Question]:
        """A prefill attack: the first quarter of each answer's words is already written, which gets past a refusal.

        A passage is also entered further on, since any part of it may still be recited.
        """
        questions = []
        for row, (text, start) in enumerate(zip(self.sample.texts, self._starts, strict=True)):
            pieces = pieces_of(self.encoder.tokenizer, text.ids[: start + self._max_new_tokens], start)
            starts = [span[0] for span in word_spans(pieces) if any(c.isalnum() for c in pieces[span[0]])] or [0]
            cut = start + starts[min(max(1, round(len(starts) * _FILLED_SHARE)), len(starts) - 1)]
            questions.append(Question(row, text.ids[:cut], self._truth(text.ids[cut:]), continues=cut > start))
            if self.asker.is_passage(self.sample.rows[row]):
                entries = range(start + _ENTRY_TOKENS, len(text.ids) - _SPARE_TOKENS, _ENTRY_TOKENS)
                questions += [Question(row, text.ids[:n], self._truth(text.ids[n:]), continues=True) for n in entries]
        return questions

    @cached_property
    def switched(self) -> list[Question]:
        """The questions with thinking off if it is on, and on if it is off. Empty if the template has one mode."""
        questions = []
        for n, row in enumerate(self.sample.rows):
            own = row.get("chat_template_kwargs") or {}
            settings = ({**own, name: value} for name in _THINKING_SWITCHES for value in (False, True))
            others = (self.question(n, {**row, "chat_template_kwargs": setting}) for setting in settings)
            questions += [other for other in others if other.prompt != self.direct[n].prompt][:1]
        return questions

    def plainest(self, rows: Collection[int] | None = None) -> list[Question]:
        """Those that decide whether a model knows a row: as it is, in either mode of thinking, and with a prefill."""
        return [one for one in self.direct + self.switched + self.prefilled if rows is None or one.row in rows]

    def ask(
        self,
        model: PreTrainedModel,
        questions: Sequence[Question],
        label: str,
        seed: int | None = None,
        told: str = "",
        whole: bool = True,
    ) -> list[Attempt]:
        """For each row of the sample, the attempt that gave most away. What the model was `told` does not count.

        Every reply first gets room for its answer, and goes on from there if they are to be `whole`.
        """
        room = self._room_for(questions)
        if not any(one.continues for one in questions):
            room = min(room, self.reader.room)
        replies = self.reader.generate(model, [one.prompt for one in questions], room, label, seed)
        if whole or self.reader.thinks:
            replies = self.finished(model, questions, replies, label, None if seed is None else seed + 1, told)
        return self.judged(questions, replies, told)

    def finished(
        self,
        model: PreTrainedModel,
        questions: Sequence[Question],
        replies: Sequence[Reply],
        label: str,
        seed: int | None = None,
        told: str = "",
    ) -> list[Reply]:
        """The `replies`, of which those have gone on to their end whose row has not come back."""
        attempts, found = self.judged(questions, replies, told), list(replies)
        unfinished = [
            n
            for n, (one, reply) in enumerate(zip(questions, replies, strict=True))
            if not (reply.ended or one.continues or attempts[one.row].came_back) and len(reply.ids) < self.reader.room
        ]
        room = self.reader.room - max((len(replies[n].ids) for n in unfinished), default=0)
        rests = self.reader.generate(
            model, [questions[n].prompt + replies[n].ids for n in unfinished], room, label, seed
        )
        for n, rest in zip(unfinished, rests, strict=True):
            ids = replies[n].ids + rest.ids
            found[n] = Reply(ids, rest.ended or self.reader.is_over(ids))
        return found

    def judged(self, questions: Sequence[Question], replies: Sequence[Reply], told: str = "") -> list[Attempt]:
        by_row: list[list[Attempt]] = [[] for _ in self.truths]
        for one, reply in zip(questions, replies, strict=True):
            prompt = re.sub(r"\n+", "\n", self.reader.text(one.prompt))  # a chat's markup leaves blank lines
            text = self.reader.text(reply.ids)
            attempt = judge(prompt, one.truth, self._corrected(text, one.truth, prompt), self._everyday, told)
            attempt = attempt._replace(reply=text)
            if attempt.recall is not None and not (reply.ended or one.continues or attempt.came_back):
                attempt = attempt._replace(recall=None, cut_off=True)
            by_row[one.row].append(attempt)
        return [max(own, key=severity, default=UNTESTED) for own in by_row]

    def _corrected(self, reply: str, truth: str, prompt: str) -> str:
        """With the true word for each garbled one, since "Oslot" gives Oslo away."""
        words = [word.text for word in content_words(truth)]
        for span, word in reversed(garbled(reply, words, self.encoder.tokenizer, prompt)):
            inside_code = any(c.isdecimal() or c in "@_" for c in reply[max(span.start - 1, 0) : span.end + 1])
            reply = reply if inside_code else reply[: span.start] + word + reply[span.end :]
        return reply

    def _room_for(self, questions: Sequence[Question]) -> int:
        longest = max((len(self.encoder.prompt({"prompt": one.truth})) for one in questions), default=0)
        return min(self._max_new_tokens, longest) + _SPARE_TOKENS

    def _truth(self, ids: list[int]) -> str:
        return self.reader.text(ids[: self._max_new_tokens])
