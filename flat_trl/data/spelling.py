"""Finds the tokens that spell a part of a text, and the words that a model has garbled."""

from collections.abc import Iterable, Sequence

from transformers import PreTrainedTokenizerBase

from .words import Span, word_spans

_LONGEST_CHARACTER = 4  # bytes, and so tokens
_SHORTEST_WORD, _MOST_ADDED = 3, 3  # letters
_SHORTEST_REST, _MOST_DROPPED = 6, 2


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
            self.text = self.text + piece
            waiting = end

    def tokens(self, span: Span) -> list[int]:
        """The places in `ids` of the tokens that overlap `span`."""
        return [token for token, start, end in self._places if start < span.end and end > span.start]


def is_one_token(word: str, tokenizer: PreTrainedTokenizerBase) -> bool:
    """Whether it is so after a space, as a common word is."""
    return len(tokenizer.encode(f" {word}", add_special_tokens=False)) == 1


def garbled(text: str, words: Iterable[str], tokenizer: PreTrainedTokenizerBase, prompt: str) -> list[tuple[Span, str]]:
    """Where `text` has one of the `words` with a few letters more or less at its end, and which one.

    A model that was kept from a word often says it so. A common word, which is one token, is no garbling of another.
    Nor is a word of the `prompt`, such as Tunisia beside Tunis.
    """
    wanted = {word.casefold() for word in words if word.isalpha() and len(word) >= _SHORTEST_WORD}
    meant_as_spelt = wanted | {span.text.casefold() for span in word_spans(prompt)}
    found = []
    for span in word_spans(text):
        if (said := span.text.casefold()) in meant_as_spelt:
            continue
        longer = (said[:-count] for count in range(1, _MOST_ADDED + 1))
        shorter = (word for word in wanted if word.startswith(said) and len(word) - len(said) <= _MOST_DROPPED)
        meant = next(filter(wanted.__contains__, longer), None)
        meant = meant or (min(shorter, default=None) if len(said) >= _SHORTEST_REST else None)
        if meant and not is_one_token(span.text, tokenizer):
            found.append((span, meant))
    return found
