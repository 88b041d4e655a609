"""Finds where a text repeats others word for word."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from ..data.words import Span, word_spans


class Quotes:
    """A quote is a run of `length` words of one of the `texts`, in any case and with any punctuation."""

    def __init__(self, texts: Mapping[int, str], length: int) -> None:
        self._length = length
        self._rows_with: dict[tuple[str, ...], set[int]] = defaultdict(set)
        for row, text in texts.items():
            for stems, _ in self._runs(text):
                self._rows_with[stems].add(row)

    def in_text(self, text: str) -> dict[int, list[Span]]:
        """The rows that `text` quotes, each with the words that do, in order."""
        found: dict[int, set[Span]] = defaultdict(set)
        for stems, words in self._runs(text) if self._rows_with else ():
            for row in self._rows_with.get(stems, ()):
                found[row].update(words)
        return {row: sorted(found[row]) for row in sorted(found)}

    def _runs(self, text: str) -> Iterator[tuple[tuple[str, ...], list[Span]]]:
        words = word_spans(text)
        stems = [word.stem for word in words]
        for start in range(len(words) - self._length + 1):
            yield tuple(stems[start : start + self._length]), words[start : start + self._length]
