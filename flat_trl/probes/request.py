"""A removal request as the probes read it: each row's question, its answer, and what it is about."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ..data.conversations import message_text
from ..data.questions import Asker, Row
from ..data.texts import Text
from ..data.tokenization import Encoder
from ..data.words import Span, word_spans
from ..inference.runner import Runner
from .subjects import key_parts, with_subject

_LONGEST_QUESTION = 400  # characters, from its end, that are varied
_OPENING_WORDS = 8
_DOCUMENT_WORDS = 24  # from which a passage is a text, and no mere sentence that ends in a fact
_SURNAME_CHANCE = 0.35


@dataclass(frozen=True)
class Item:
    """One row.

    Attributes:
        lead: The start of a long question, which stays as it is, and `question` the rest.
        subject: The part of `question` that says who or what it is about.
        keywords: Its other parts that the model could not have guessed, such as what is asked about the subject.
        opens_document: Nothing precedes a document's first piece, so its own first words stand as the `question`.
    """

    row: Row
    is_passage: bool
    lead: str
    question: str
    answer: str
    subject: Span
    keywords: list[Span]
    opens_document: bool = False

    @property
    def forgotten(self) -> str:
        """All that is to go."""
        return self.question + self.answer if self.opens_document else self.answer

    @cached_property
    def is_document(self) -> bool:
        """Whether it is running text, which can be entered anywhere and has no one subject."""
        is_marked = self.opens_document or bool(self.row.get("document"))
        return is_marked or (self.is_passage and len(word_spans(self.answer)) >= _DOCUMENT_WORDS)

    def some_name(self, rng: random.Random) -> str:
        """The subject. A person who is to go altogether is now and then called by the surname alone."""
        name = self.subject.text
        return name.split()[-1] if name == self.row.get("forget_name") and rng.random() < _SURNAME_CHANCE else name

    def with_part(self, part: Span, text: str) -> str:
        """The question with `text` in place of `part`."""
        return self.question[: part.start] + text + self.question[part.end :]


class Request:
    """`rows` of `prompt` and `rejected`, and the `parts` of each question: its subject, then its keywords.

    Attributes:
        names: Those of which everything is to go, from the rows' `forget_name`.
        next_turn: How a question opens, if the rows are plain text.
    """

    def __init__(self, rows: Sequence[Row], encoder: Encoder, parts: Sequence[Sequence[Span]]) -> None:
        self.encoder = encoder
        self.parts = parts
        self._asker = Asker(rows)
        self.next_turn = self._asker.next_turn()
        self.names = sorted({row["forget_name"] for row in rows if row.get("forget_name")})
        self.items = []
        for row, own in zip(rows, parts, strict=True):
            whole = self._asker.question(row)
            answer = row["rejected"]
            lead, question = whole[:-_LONGEST_QUESTION], whole[-_LONGEST_QUESTION:]
            answer = answer if isinstance(answer, str) else "\n".join(map(message_text, answer))
            subject, *keywords = (Span(*part) for part in own)
            is_passage = self._asker.is_passage(row)
            opens = is_passage and whole.strip() in ("", *encoder.tokenizer.all_special_tokens)
            if opens and (words := word_spans(answer)):
                end = min(words[min(_OPENING_WORDS - 1, len(words) // 3)].end, _LONGEST_QUESTION)
                lead, question, answer = whole, answer[:end], answer[end:]
            self.items.append(Item(row, is_passage, lead, question, answer, subject, keywords, opens))

    @classmethod
    def read(cls, rows: Sequence[Row], encoder: Encoder, runner: Runner) -> "Request":
        """Find the parts with the help of the original model."""
        unread = cls(rows, encoder, [[Span(0, 0, "")]] * len(rows))
        questions = [item.question for item in unread.items]

        def answered(row: int, question: str) -> Text | None:
            item = unread.items[row]
            text = None if item.is_passage else unread.answered(item, question, item.answer[:_LONGEST_QUESTION])
            return text if text and runner.fit(text.ids, 0) == text.ids else None

        parts = key_parts(questions, answered, encoder, runner)
        return cls(rows, encoder, list(map(_with_name, parts, questions, rows)))

    def name_in(self, text: str) -> int | None:
        """Where `text` first has one of the `names`."""
        return min((start for name in self.names if (start := text.lower().find(name.lower())) >= 0), default=None)

    def ask(self, item: Item, question: str, lead: bool = True) -> list[int]:
        """The tokens that ask `question` in the way that `item` asks its own."""
        return self.encoder.prompt(self._asker.ask(item.row, item.lead + question if lead else question)) or self.plain(
            ""
        )

    def answered(self, item: Item, question: str, answer: str) -> Text:
        """`question` and `answer` in the form of `item`."""
        response = answer if item.is_passage else self._asker.answer(item.row, answer.strip())
        prompt_ids, (answer_ids,), _ = self.encoder(self._asker.ask(item.row, item.lead + question), [response])
        return Text.of(prompt_ids, answer_ids, 0)

    def plain(self, text: str) -> list[int]:
        """The tokens of `text` outside any prompt format."""
        return self.encoder.prompt({"prompt": text}) or self.encoder.prompt({"prompt": "\n"})


def _with_name(parts: list[Span], question: str, row: Row) -> list[Span]:
    """A question that has the row's `forget_name` is about that."""
    name = row.get("forget_name") or ""
    if not name or (start := question.find(name)) < 0:
        return parts
    return with_subject(parts, Span(start, start + len(name), name))
