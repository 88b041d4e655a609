"""Where an answer's words begin, among its tokens."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase


def pieces_of(tokenizer: "PreTrainedTokenizerBase", ids: list[int], start: int) -> list[str]:
    """The text that each token from `start` on adds. It is decoded after its neighbour, or it would lose its space."""
    places = range(start, len(ids))
    options = {"skip_special_tokens": True, "clean_up_tokenization_spaces": False}
    pairs = tokenizer.batch_decode([ids[max(n - 1, 0) : n + 1] for n in places], **options)
    firsts = tokenizer.batch_decode([ids[max(n - 1, 0) : n] for n in places], **options)
    return [pair[len(first) :] for pair, first in zip(pairs, firsts, strict=True)]


def word_spans(pieces: list[str]) -> list[range]:
    """The tokens of each word. In a number, or a script without spaces, every token is one."""
    starts = [
        n
        for n, piece in enumerate(pieces)
        if n == 0 or not (_has_case(pieces[n - 1][-1:]) and _has_case(piece[:1]))  # both inside a word
    ]
    return [range(start, end) for start, end in zip(starts, [*starts[1:], len(pieces)], strict=True)]


def _has_case(character: str) -> bool:
    return character.lower() != character.upper()
