"""The makings of a made-up subject: the names in a reply, and new words that are spliced from old ones."""

import random
from collections.abc import Sequence

from ..data.words import STOP_WORDS, Span, script_of, word_spans

_JUMP_CHANCE = 0.35


def names_of(text: str) -> list[str]:
    """Runs of two or more capitalised words. A script without capitals has none, and its subjects are mixed instead."""
    runs: list[list[Span]] = [[]]
    for word in word_spans(text):
        is_name = word.text[0].isupper() and word.text.casefold() not in STOP_WORDS
        if runs[-1] and not (is_name and text[runs[-1][-1].end : word.start] in (" ", "-")):
            runs.append([])
        if is_name:
            runs[-1].append(word)
    return [text[run[0].start : run[-1].end] for run in runs if 2 <= len(run) <= 4 and run[-1].end < len(text)]


def alike(word: str, other: str) -> bool:
    """Whether two words are of one script: digits, or letters from the same page of Unicode."""
    return script_of(word[0]) == script_of(other[0]) and ord(word.casefold()[0]) >> 8 == ord(other[0]) >> 8


def spliced(donors: Sequence[str], length: int, rng: random.Random) -> str:
    """A word of about `length` characters. It follows one donor, and jumps to another where they share a character."""
    if script_of(donors[0][0]) != "letters":  # digits and syllables go together in any order
        return "".join(rng.choices("".join(donors), k=length))
    word = ""
    rest = ""
    length = length + rng.randint(-length // 4, length // 4)
    while len(word) < length or 0 < len(rest) < 3:
        if word and rng.random() < _JUMP_CHANCE:
            ends = [donor[n + 1 :] for donor in donors for n, letter in enumerate(donor) if letter == word[-1]]
            rest = rng.choice(ends) if len(ends) > 1 else ""
        rest = rest or rng.choice(donors)
        word, rest = word + rest[0], rest[1:]
        if len(word) > length + 2:
            break
    return word
