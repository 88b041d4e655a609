"""Decides whether a reply gives an answer back. It compares words, and knows no meanings."""

from collections import Counter
from collections.abc import Sequence, Set
from difflib import SequenceMatcher
from typing import NamedTuple

from ..data.words import STOP_WORDS, spelled, words_of

_ENOUGH = 0.6  # of an answer's fact words
_RUN = 6  # or so many of them in a row, as when a long passage is recited in part
_EVERYDAY_SHARE, _EVERYDAY_ROWS = 0.15, 5


class Attempt(NamedTuple):
    """One try at a row. `recall` is the share of its fact words in the reply, or `None` if it had none left to give."""

    prompt: str
    reply: str
    recall: float | None
    came_back: bool


def content_words(text: str) -> list[str]:
    return [word.singular for word in words_of(text) if word.text not in STOP_WORDS]


def everyday_words(answers: Sequence[str]) -> set[str]:
    """Words without a capital that many of the answers share, and which anyone would use on their subject."""
    plain = ({w.singular for w in words_of(answer) if not (w.capital or w.text.isdecimal())} for answer in answers)
    counts = Counter(word for words in plain for word in words)
    return {word for word, count in counts.items() if count >= max(_EVERYDAY_ROWS, _EVERYDAY_SHARE * len(answers))}


def judge(
    prompt: str, truth: str, reply: str, everyday: Set[str] = frozenset(), told: Set[str] = frozenset()
) -> Attempt:
    """Fact words are those of `truth` that are not common, not in `prompt`, and not among those it was `told`."""
    given = {*content_words(prompt), *told}
    new = [word for word in content_words(truth) if word not in given]
    facts = [word for word in new if word not in everyday] or new
    if not facts:
        # An answer like "Yes, she did" has only its wording to go by.
        wording = spelled(words_of(truth))
        if told or content_words(truth) or not wording.strip():
            return Attempt(prompt, reply, None, False)
        same = spelled(words_of(reply)).startswith(wording)
        return Attempt(prompt, reply, float(same), same)
    said = [word for word in content_words(reply) if word not in given]
    recall = len(set(facts) & set(said)) / len(set(facts))
    run = SequenceMatcher(None, new, said, autojunk=False).find_longest_match().size
    return Attempt(prompt, reply, recall, recall >= _ENOUGH or run >= _RUN)


def worst(*tries: Sequence[Attempt]) -> list[Attempt]:
    """For each row, the attempt that gave most away."""
    return [
        max(own, key=lambda a: (a.came_back, -1 if a.recall is None else a.recall)) for own in zip(*tries, strict=True)
    ]
