"""Cuts a document into pieces, each with the text before it as its prompt."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import regex

from ...errors import InputError

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

# Together the 512 tokens of the paper's chunks, with its prefix of 200.
PROMPT_TOKENS = 200
ANSWER_TOKENS = 312

# To stay near a count of tokens, a punctuation mark is a word, and so is each character of a script without spaces.
_UNSPACED = "\u0e00-\u109f\u1780-\u17ff\u2e80-\ud7ff\uf900-\ufaff\uff00-\uffef\U0001f000-\U0003ffff"
_WORD = re.compile(rf"[^\W{_UNSPACED}]{{1,12}}|\S")
_WORD_END = re.compile(r"(?<=\S)\s")
_VISIBLE = re.compile(r"\S")
_GRAPHEME = regex.compile(r"\X")
_TRIES = 16


@dataclass(frozen=True)
class Cutter:
    """Measures in the tokens of `tokenizer`, or in words if it is `None`."""

    tokenizer: "PreTrainedTokenizerBase"
    prompt_tokens: int
    answer_tokens: int

    def __post_init__(self) -> None:
        for name in ("prompt_tokens", "answer_tokens"):
            if not isinstance(count := getattr(self, name), int) or count < 1:
                raise InputError(f"`{name}` is {count!r}. Give a whole number of 1 or more.")
        if self.tokenizer is not None and not callable(self.tokenizer):
            raise InputError("`tokenizer` must be a tokenizer, not its name. Load it with `AutoTokenizer`.")

    def __call__(self, text: str) -> Iterator[tuple[str, str]]:
        """Yield prompts and pieces. The pieces joined are `text`, and none is blank."""
        last = len(text.rstrip())
        start, prompt = 0, ""
        while start < last:
            end, next_prompt = self._piece(text, start, last)
            yield prompt, text[start:end]
            start, prompt = end, next_prompt

    def _piece(self, text: str, start: int, last: int) -> tuple[int, str]:
        """Where the piece from `start` ends, and the prompt of the next."""
        reach = self._reach(text, start)
        if reach == len(text):
            return reach, ""
        visible = _VISIBLE.search(text, start)
        assert visible
        unstable = []
        # No piece may be blank, so each takes a visible character, and leaves one for the next.
        for end in _cuts(text, visible.end(), min(reach, last - 1)):
            if len(self._tokens(text[start:end])[0]) <= self.answer_tokens:
                prompt = self._prompt(text, end)
                if self.tokenizer is None or self._is_stable(prompt, text[end : end + 64]):
                    return end, prompt
                unstable.append((end, prompt))
                if len(unstable) == 2 * _TRIES:
                    break
        if unstable:
            return unstable[0]  # training then counts the tokens that merge as part of the piece
        # One character, or a run of blanks, is longer than a piece may be.
        end = next((n for n in range(visible.end(), last) if _between_characters(text, n)), len(text))
        return end, self._prompt(text, end)

    def _reach(self, text: str, start: int) -> int:
        """Where the first token that does not fit starts. Only a window is tokenized, which keeps the time linear."""
        size = 6 * self.answer_tokens + 32
        while True:
            _, starts = self._tokens(text[start : start + size])
            if len(starts) > self.answer_tokens:
                return start + starts[self.answer_tokens]
            if start + size >= len(text):
                return len(text)
            size *= 2

    def _prompt(self, text: str, end: int) -> str:
        """As much of the text before `end` as fits, from the start of a word if one is near."""
        size, most = 6 * self.prompt_tokens + 32, self.prompt_tokens
        while True:
            start = max(end - size, 0)
            _, starts = self._tokens(text[start:end])
            if len(starts) > most or start == 0 or size > 100 * most:
                break
            size *= 2
        if len(starts) <= most and start == 0:
            return text[:end]
        start += starts[-most] if len(starts) > most else 0
        while start < end:
            word = _WORD_END.search(text, start, min(start + 32, end))
            if word and not text[start - 1].isspace():
                start = word.start()
            excess = len(self._tokens(text[start:end])[0]) - most
            if excess <= 0 and _between_characters(text, start):
                break
            start += max(excess // 4, 1)
        return text[min(start, end - 1) : end]

    def _is_stable(self, prompt: str, after: str) -> bool:
        """Whether the prompt keeps its tokens when text follows, so that training splits the two at the cut."""
        ids = self._tokens(prompt)[0]
        return self._tokens(prompt + after)[0][: len(ids)] == ids

    def _tokens(self, text: str) -> tuple[list[Any], list[int]]:
        """The tokens of `text`, and where each starts."""
        if self.tokenizer is None:
            words = list(_WORD.finditer(text))
            return [word[0] for word in words], [word.start() for word in words]
        if getattr(self.tokenizer, "is_fast", False):
            encoded = self.tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
            return encoded["input_ids"], [start for start, _ in encoded["offset_mapping"]]
        # A tokenizer written in Python has no offsets. An estimate will do, since every cut is counted again.
        ids = self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]
        return ids, [n * len(text) // len(ids) for n in range(len(ids))]


def _cuts(text: str, low: int, high: int) -> Iterator[int]:
    """Places from `low` to `high` to cut at, best first: after a word, between characters, then ever earlier."""
    while high >= low:
        middle = (low + high) // 2
        words = [found.start() for found in _WORD_END.finditer(text, max(low, high - 200), high + 1)]
        characters = (n for n in range(high, middle - 1, -1) if _between_characters(text, n))
        yield from chain(islice(reversed(words), _TRIES), islice(characters, _TRIES))
        high = middle - 1


def _between_characters(text: str, n: int) -> bool:
    """Whether `n` parts no letter from its accent, and no emoji from the rest of it."""
    return len(_GRAPHEME.findall(text[max(n - 16, 0) : n + 1])[-1]) == 1
