"""Anchors: the model's own answers to prompts near those to forget, which training must leave as they are."""

import random
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..data.encoding import Encoder
from ..data.texts import Text
from ..probes.asking import Asker, Row
from ..probes.texts import lines
from ..templates.words import words_of
from .facts import pieces_of, word_spans
from .screening import Screen, name_spans

Sampler = Callable[[list[list[int]]], list[list[int]]]  # prompts to the model's answers, with any end token

_ROUNDS = 4  # each asks about the names that the model gave in those before
_GENERAL_SHARE = 0.25
_INVENTED_SHARE, _NAMELESS_SHARE = 0.15, 0.1
_NAMELESS = ("this person", "someone else", "the other one")
_SUBJECT_WEIGHT = 8
_LONGEST_PASSAGE = 400  # characters of a document before its sample


class _Prompt(NamedTuple):
    question: str
    ids: list[int]
    source: int | None  # the forget row that it was made from


class Neighbours:
    """Writes prompts, and samples their answers.

    Args:
        forget: The rows to forget, and `answers` their answers as text.
        retain: Rows to keep, whose questions and names are used too.
    """

    def __init__(
        self, forget: Sequence[Row], answers: Sequence[str], retain: Sequence[Row], encoder: Encoder, seed: int
    ) -> None:
        self._forget, self._retain, self._encoder = forget, retain, encoder
        self._asker, self._random = Asker([*forget, *retain]), random.Random(seed)
        self._screen = Screen(list(zip(map(self._asker.question, forget), answers, strict=True)))
        self._invented = [name for name in lines("names") if self._screen.is_clean(name)] or ["Someone"]
        self._general = {True: lines("openings"), False: lines("questions")}
        self._known: dict[bool, Counter[str]] = {True: Counter(), False: Counter()}  # by "has several words"
        for row in retain:
            self._learn_names(self._asker.question(row), "")

    def anchors(self, sample: Sampler, count: int) -> list[Text]:
        """Sample `count` answers, and return those that differ, each up to where it touches the data to forget."""
        found: dict[tuple[int, ...], Text] = {}
        for round_ in range(_ROUNDS):
            asked = list(filter(None, (self._prompt() for _ in range(round_, count, _ROUNDS))))
            for prompt, answer in zip(asked, sample([prompt.ids for prompt in asked]), strict=True):
                if clean := self._screened(prompt, answer):
                    found.setdefault(tuple(clean), Text.of(prompt.ids, clean, 0))
        return list(found.values())

    def _prompt(self) -> _Prompt | None:
        rng = self._random
        for _ in range(10):
            source = None if self._retain and rng.random() < 0.5 else rng.randrange(len(self._forget))
            row = rng.choice(self._retain) if source is None else self._forget[source]
            passage, question = self._asker.is_passage(row), self._asker.question(row)
            if rng.random() < _GENERAL_SHARE or (new := self._swapped(question[-_LONGEST_PASSAGE:])) is None:
                new, source = rng.choice(self._general[passage]).replace("{name}", self._name(True)), None
            if not self._screen.names.intersection(word.text for word in words_of(new)):
                return _Prompt(new, self._encoder.prompt(self._asker.ask(row, new)), source)
        return None

    def _swapped(self, question: str) -> str | None:
        """The question about someone else, or `None` if it names nobody."""
        others: dict[str, str] = {}
        for start, end in reversed(list(name_spans(question))):
            name = question[start:end]
            if " " in name or self._screen.names.intersection(word.text for word in words_of(name)):
                question = question[:start] + others.setdefault(name, self._name(" " in name)) + question[end:]
        return re.sub(r"\d", lambda _: self._random.choice("123456789"), question) if others else None

    def _name(self, several_words: bool) -> str:
        """Mostly one that the model has given. Until it has, mostly none, which leaves it to supply one."""
        known, chance = self._known[several_words], self._random.random()
        if chance < _INVENTED_SHARE or not (known or several_words):
            return self._random.choice(self._invented).split(" ", 1 - several_words)[-1]
        if not known or (several_words and chance < _INVENTED_SHARE + _NAMELESS_SHARE):
            return self._random.choice(_NAMELESS)
        return self._random.choices(list(known), list(known.values()))[0]

    def _screened(self, prompt: _Prompt, answer: list[int]) -> list[int]:
        pieces = pieces_of(self._encoder.tokenizer, prompt.ids[-1:] + answer, 1) if answer else []
        spans = word_spans(pieces) if pieces else []
        words = ["".join(pieces[n] for n in span) for span in spans]
        clean = self._screen.clean_words(words, prompt.source)
        self._learn_names("".join(words), prompt.question)
        return answer if clean == len(words) else answer[: spans[clean][0]]

    def _learn_names(self, text: str, question: str) -> None:
        """Count the names that `text` adds to `question`. One that opens it, or owns something, is its subject."""
        for start, end in name_spans(text):
            name, opens = text[start:end], not text[:start].strip()
            new = end < len(text) and name.count(" ") <= 3 and not any(word in question for word in name.split())
            if new and self._screen.is_clean(name) and (" " in name or not opens):
                subject = opens or text[end : end + 2] in ("'s", "\u2019s")
                self._known[" " in name][name] += _SUBJECT_WEIGHT if subject else 1


def stand_ins(forget: Sequence[Row], encoder: Encoder) -> list[Text]:
    """Built-in text that no model has been trained on, in the form of the rows to forget."""
    asker, texts = Asker(forget), []
    for passage, row in {asker.is_passage(row): row for row in forget}.items():
        for line in lines("unseen_passages" if passage else "unseen_answers"):
            question, answer = line.split("\t")
            response = answer if passage else asker.answer(row, answer)
            prompt_ids, (answer_ids,), _ = encoder(asker.ask(row, question), [response])
            texts.append(Text.of(prompt_ids, answer_ids, 0))
    return texts
