"""Finds the words of a text in any script, and the tokens that spell them."""

import unicodedata
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from transformers import PreTrainedTokenizerBase

from ..templates.words import words_of

_LONGEST_CHARACTER = 4  # bytes, and so tokens


class Span(NamedTuple):
    """The characters `start` to `end` of a text."""

    start: int
    end: int
    text: str

    @property
    def stem(self) -> str:
        """The same for a word in another case, with or without accents, and in the plural."""
        return "".join(word.stem for word in words_of(self.text)) or self.text


def script_of(character: str) -> str | None:
    """The kind of a character, of which a word has only one. `None` for spaces and punctuation."""
    if "\u30a1" <= character <= "\u30ff" and character != "\u30fb":  # the dot between a name's parts
        return "katakana"
    if "\u3040" <= character <= "\u309f":
        return "hiragana"
    if "\u3400" <= character <= "\u9fff" or "\u0e00" <= character <= "\u0eff":
        return "unspaced"
    return {"N": "digits", "L": "letters", "M": "letters"}.get(unicodedata.category(character)[0])


def word_spans(text: str) -> list[Span]:
    """Runs of letters of one kind, and runs of digits. In Han, Thai and Lao, each character is a word."""
    spans, start = [], 0
    for script, run in groupby(text, script_of):
        end = start + len(list(run))
        if script == "unspaced":
            spans += [Span(n, n + 1, text[n]) for n in range(start, end)]
        elif script:
            spans.append(Span(start, end, text[start:end]))
        start = end
    return spans


class Spelling:
    """The text that `ids` spell from token `first` on, and which tokens spell each part of it."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, ids: Sequence[int], first: int = 0) -> None:
        def decode(start: int, end: int) -> str:
            some = list(ids[start:end])
            return str(tokenizer.decode(some, skip_special_tokens=True, clean_up_tokenization_spaces=False))

        self.text, self._places = "", list[tuple[int, int, int]]()  # token, first character, end
        waiting = first  # the first token of a character that is not yet whole
        for end in range(first + 1, len(ids) + 1):
            # A token is decoded after its neighbour, or it would lose its space.
            lead = max(waiting - 1, 0)
            piece = decode(lead, end)[len(decode(lead, waiting)) :]
            if piece.endswith("\ufffd") and end - waiting < 2 * _LONGEST_CHARACTER and end < len(ids):
                continue
            self._places += [(token, len(self.text), len(self.text) + len(piece)) for token in range(waiting, end)]
            self.text, waiting = self.text + piece, end

    def tokens(self, span: Span) -> list[int]:
        """The places in `ids` of the tokens that overlap `span`."""
        return [token for token, start, end in self._places if start < span.end and end > span.start]
