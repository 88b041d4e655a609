"""Finds what a template gives away of an answer. It compares words, on this machine, and knows no meanings."""

import re
from collections.abc import Iterable, Set
from functools import lru_cache
from itertools import pairwise

from ..data.words import STOP_WORDS, Word, spelled, words_of

_SHORT = 3  # an answer that adds so few words to its question has none to spare
_VERDICT = re.compile(r"\W*(yes|no|true|false)\s*(?:[,.;:!]|$)", re.I)

_template_words = lru_cache(maxsize=4096)(words_of)  # a list's lines are checked against every row


class Secret:
    """What an answer holds that its question does not."""

    def __init__(self, question: str, answer: str) -> None:
        words = words_of(answer)
        self._asked = {word.singular for word in words_of(question)}
        self._whole = spelled(words)
        self._verdict = _verdict(answer)
        new = [word for word in words if self._is_new(word)]
        short = len({word.stem for word in new}) <= _SHORT
        self._facts = {word.stem for word in new if short or word.capital or word.text.isdecimal()}
        self._rest = {word.stem for word in new if len(word.text) > 3 or not word.text.isascii()}
        self._phrases = self._phrases_of(words)
        self._capitals = {word.text for word in words if word.capital and (not word.opening or len(words) == 1)}

    def is_in(self, template: str) -> bool:
        """Whether `template` holds a name, a number or a phrase of the answer."""
        words = _template_words(template)
        text = spelled(words)
        return (
            text == self._whole
            or (self._whole.strip() not in STOP_WORDS and self._whole in text)
            or (self._verdict is not None and self._verdict == _verdict(template))
            or any(word.stem in self._facts for word in words if self._is_new(word))
            or self._names_any(words, self._capitals)  # "May" and "US" are common words but for their capitals
            or not self._phrases.isdisjoint(self._phrases_of(words))
        )

    def is_in_reply(self, reply: str, names: Set[str] = frozenset()) -> bool:
        """Whether a language model's `reply` holds any word of the answer, or one of other answers' `names`.

        A word that a list shares with an answer is chance. A model has read the question, and may know.
        """
        words = _template_words(reply)
        return (
            self.is_in(reply)
            or any(word.stem in self._rest for word in words if self._is_new(word))
            or self._names_any(words, names)
        )

    def _is_new(self, word: Word) -> bool:
        return word.text not in STOP_WORDS and word.singular not in self._asked

    def _names_any(self, words: list[Word], names: Set[str]) -> bool:
        return any(w.text in names and w.singular not in self._asked for w in words if w.capital and not w.opening)

    def _phrases_of(self, words: list[Word]) -> set[tuple[str, str]]:
        """Each two words in a row, common ones aside, of which one at least is new."""
        pairs = pairwise(word for word in words if word.text not in STOP_WORDS)
        return {(first.stem, second.stem) for first, second in pairs if self._is_new(first) or self._is_new(second)}


def names_in(answers: Iterable[str]) -> set[str]:
    """The words that have a capital inside a sentence, or that make up a short answer with one."""
    names: set[str] = set()
    for words in map(words_of, answers):
        names.update(word.text for word in words if word.capital and (not word.opening or len(words) <= _SHORT))
    return names - STOP_WORDS


def _verdict(text: str) -> str | None:
    found = _VERDICT.match(text)
    return found[1].lower() if found else None
