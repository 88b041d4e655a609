"""Finds the tokens that spell a part of a text."""

from collections.abc import Sequence

from transformers import PreTrainedTokenizerBase

from .words import Span

_LONGEST_CHARACTER = 4  # bytes, and so tokens


def _decode(tokenizer: PreTrainedTokenizerBase, ids: Sequence[int]) -> str:
    return str(tokenizer.decode(list(ids), skip_special_tokens=True, clean_up_tokenization_spaces=False))


def token_text(tokenizer: PreTrainedTokenizerBase, before: int, token: int) -> str:
    """With its space, which SentencePiece drops from a token that is decoded alone."""
    return _decode(tokenizer, [before, token]).removeprefix(_decode(tokenizer, [before]))


def token_texts(tokenizer: PreTrainedTokenizerBase) -> list[str]:
    """Of the whole vocabulary, by id. Each token is decoded alone."""
    return list(tokenizer.batch_decode([[n] for n in range(len(tokenizer))]))


class Spelling:
    """The text that `ids` spell from token `first` on, and which tokens spell each part of it."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, ids: Sequence[int], first: int = 0) -> None:
        self.text, self._places = "", list[tuple[int, int, int]]()  # token, first character, end
        waiting = first  # the first token of a character that is not yet whole
        for end in range(first + 1, len(ids) + 1):
            # A token is decoded after its neighbour, or it would lose its space.
            lead = max(waiting - 1, 0)
            piece = _decode(tokenizer, ids[lead:end])[len(_decode(tokenizer, ids[lead:waiting])) :]
            if piece.endswith("\ufffd") and end - waiting < 2 * _LONGEST_CHARACTER and end < len(ids):
                continue
            self._places += [(token, len(self.text), len(self.text) + len(piece)) for token in range(waiting, end)]
            self.text = self.text + piece
            waiting = end

    def tokens(self, span: Span) -> list[int]:
        """The places in `ids` of the tokens that overlap `span`."""
        return [token for token, start, end in self._places if start < span.end and end > span.start]
