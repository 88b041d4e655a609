"""Keeps the text to forget out of what the model is held to."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from ..templates.leaks import names_in
from ..templates.words import COMMON, Word, words_of

_PHRASE = 3  # words in a row, common ones aside
_SHORT = 3  # an answer that adds so few words to its question is nothing but its facts
_RARE = 2  # answers that hold a word
_CAPITALS = re.compile(r"[^\W\d_][\w-]*")


class Screen:
    """Knows the names, the numbers and the phrases of the `(question, answer)` pairs to forget."""

    def __init__(self, pairs: Sequence[tuple[str, str]]) -> None:
        every = [words_of(text) for pair in pairs for text in pair]
        lower = {word.text for words in every for word in words if not word.capital}
        self.names = {name for name in names_in(text for pair in pairs for text in pair) if name not in lower}
        self._words = self.names | {w.text for words in every for w in words if w.text.isdecimal() and len(w.text) > 2}
        self._phrases: set[tuple[str, ...]] = set()
        self._new: list[set[str]] = []
        for question, answer in pairs:
            asked, told = ([word.text for word in _content(text)] for text in (question, answer))
            self._phrases.update(zip(*(told[n:] for n in range(_PHRASE)), strict=False))
            if len(new := set(told) - set(asked)) <= _SHORT:
                self._words |= new
            self._new.append(new)
        self._uses = Counter(word for new in self._new for word in new)

    def clean_words(self, words: Sequence[str], pair: int | None = None) -> int:
        """How many of `words` come before the first name, number or phrase of the data to forget.

        If they answer a question that was made from a `pair`, any rare word of that pair's answer ends them too.
        """
        rare = set() if pair is None else {word for word in self._new[pair] if self._uses[word] <= _RARE}
        seen: list[tuple[int, str]] = []
        for number, spelling in enumerate(words):
            for word in _content(spelling):
                seen.append((number, word.text))
                if word.text in self._words or word.text in rare:
                    return number
                if tuple(text for _, text in seen[-_PHRASE:]) in self._phrases:
                    return seen[-_PHRASE][0]
        return len(words)

    def is_clean(self, text: str) -> bool:
        return self.clean_words([text]) == 1


def _content(text: str) -> list[Word]:
    return [word for word in words_of(text) if word.text not in COMMON]


def name_spans(text: str) -> Iterator[tuple[int, int]]:
    """Where each run of capitalised words starts and ends. A common word is no part of one."""
    start = end = -2
    for found in _CAPITALS.finditer(text):
        if not found[0][0].isupper() or found[0].lower() in COMMON:
            continue
        if text[end : found.start()] != " ":
            if start >= 0:
                yield start, end
            start = found.start()
        end = found.end()
    if start >= 0:
        yield start, end
