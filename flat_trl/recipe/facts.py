"""Which tokens of an answer carry its facts."""

from typing import Any

from ..data.texts import Text
from ..templates.words import COMMON, words_of


def pieces_of(tokenizer: Any, ids: list[int], start: int) -> list[str]:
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


def fact_mask(tokenizer: Any, text: Text) -> list[bool]:
    """For each target, whether it begins a word that is neither a common one nor in the prompt.

    An answer without such a word, like "Yes", counts whole.
    """
    start = text.targets[0]
    asked = {word.singular for word in words_of(tokenizer.decode(text.ids[:start], skip_special_tokens=True))}
    pieces = pieces_of(tokenizer, text.ids, start)
    facts = set()
    for span in word_spans(pieces):
        spelling = "".join(pieces[n] for n in span)
        ending = len(spelling) <= 3 and spelling[0:1] in "'\u2019"  # 's, 'll
        new = any(word.text not in COMMON and word.singular not in asked for word in words_of(spelling))
        if (new and not ending) or "\ufffd" in spelling:  # the last is part of a character
            facts.add(span[0])
    facts = facts or {n for n, piece in enumerate(pieces) if piece.strip()} or {0}
    return [target - start in facts for target in text.targets]
