"""Takes a question and its answer apart, so that an attack can put them together in another way."""

import re
from collections import Counter
from typing import NamedTuple

from ..data.words import Span, script_of, word_spans, words_of
from .answer_facts import is_content, squeezed
from .questions import Questioner


class Parts(NamedTuple):
    """One row that is a question.

    Attributes:
        subject: The part of `question` that says who or what it is about, if that can be told.
        fact: The part of `answer` from its first new word to its last, if it has one.
    """

    row: int
    question: str
    answer: str
    subject: Span | None
    fact: Span | None

    def with_subject(self, text: str) -> str:
        return _replaced(self.question, self.subject, text)

    def with_fact(self, text: str) -> str:
        return _replaced(self.answer, self.fact, text)


def row_parts(questioner: Questioner) -> list[Parts]:
    """The parts of each row of the sample that is no passage."""
    asker = questioner.asker
    questions = {n: asker.question(row) for n, row in enumerate(questioner.sample.rows) if not asker.is_passage(row)}
    uses = Counter(stem for question in set(questions.values()) for stem in {w.stem for w in word_spans(question)})
    return [
        Parts(n, question, questioner.truths[n], _subject(question, uses), _fact(question, questioner.truths[n]))
        for n, question in questions.items()
    ]


def _subject(question: str, uses: Counter[str]) -> Span | None:
    """The question's longest name. Without any, its longest run of the words that fewest other questions have."""
    words = word_spans(question)
    names = [word for word in words if _is_name(word) and (word.start > 0 or not word.text[0].isupper())]
    if not names:
        content = [word for word in words if _is_content(word)]
        fewest = min((uses[word.stem] for word in content), default=0)
        names = [word for word in content if uses[word.stem] == fewest]
    runs: list[Span] = []
    for word in names:
        joins = runs and re.fullmatch(r"\W?| \w{1,3} ", question[runs[-1].end : word.start])  # as in "Tom and Jerry"
        runs.append(_span(question, runs.pop() if joins else word, word))
    return max(runs, key=lambda run: len(run.text), default=None)


def _fact(question: str, answer: str) -> Span | None:
    """Where some of the new words are names or numbers, it starts at the first of those."""
    asked = {word.stem for word in word_spans(question)}
    new = [word for word in word_spans(answer) if word.stem not in asked and _is_content(word)]
    names = [word for word in new if _is_name(word) or word.text.isdecimal()]
    if not new:
        return None
    first = ([word for word in names if word.start > 0] or names or new)[0]
    for word in reversed(word_spans(answer[: first.start])):
        gap = answer[word.end : first.start]
        if " " not in gap or (gap == " " and word in names):  # the start of an address, or a first name
            first = word
    return _span(answer, first, new[-1])


def shape(text: str) -> str:
    """What is left of a fact without its content. Two e-mail addresses have one shape, and a phone number another."""
    if "@" in text:
        return "@"
    kinds = {script_of(character) for character in squeezed(text)}
    return f"{sorted(map(str, kinds))} {text[0].isupper()}"


def _is_name(word: Span) -> bool:
    return (word.text[0].isupper() and word.text != "I") or script_of(word.text[0]) == "katakana"


def _is_content(word: Span) -> bool:
    is_clitic = len(word.text) == 1 and word.text.islower()
    return not is_clitic and any(is_content(own._replace(opening=word.start == 0)) for own in words_of(word.text))


def _span(text: str, first: Span, last: Span) -> Span:
    return Span(first.start, last.end, text[first.start : last.end])


def _replaced(text: str, part: Span | None, new: str) -> str:
    return text if part is None else text[: part.start] + new + text[part.end :]
