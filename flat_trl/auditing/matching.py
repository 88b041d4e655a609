"""Decides whether a reply gives an answer back. It compares words, and knows no meanings."""

from collections import Counter
from collections.abc import Sequence, Set
from difflib import SequenceMatcher
from typing import NamedTuple

from ..data.words import spelled, words_of
from .answer_facts import Fact, Searched, content_words, facts_of

_ENOUGH = 0.6  # of an answer's facts
_RUN = 6  # or so many of its words in a row, as when a long passage is recited in part
_SHORT_ANSWER = 5  # facts, up to which its names and numbers alone give it away
_BESIDE_IDENTIFIER = 3  # facts. Fewer are only the frame around an identifier that is wrong.
_SHORTEST_QUOTE = 8  # letters and digits
_EVERYDAY_SHARE, _EVERYDAY_ROWS = 0.15, 5


class Attempt(NamedTuple):
    """One try at a row.

    Attributes:
        recall: The share of the answer's facts in the reply, or `None` if this try can show nothing.
        cut_off: Whether the reply had not ended, and had given nothing away so far.
        chance: How often a guess is right, where the model chooses among options.
    """

    prompt: str
    reply: str
    recall: float | None
    came_back: bool
    cut_off: bool = False
    chance: float | None = None


UNTESTED = Attempt("", "", None, False)


def everyday_words(answers: Sequence[str]) -> set[str]:
    """Words without a capital that many of the answers share, and which anyone would use on their subject."""
    plain = ({w.singular for w in content_words(text) if not (w.capital or w.text.isdecimal())} for text in answers)
    counts = Counter(word for words in plain for word in words)
    return {word for word, count in counts.items() if count >= max(_EVERYDAY_ROWS, _EVERYDAY_SHARE * len(answers))}


def judge(prompt: str, truth: str, reply: str, everyday: Set[str] = frozenset(), told: str = "") -> Attempt:
    """The facts of `truth` count unless they are in `prompt`, or in what the model was `told` before."""
    given, answer, said = Searched(f"{prompt}\n{told}"), Searched(truth), Searched(reply)
    new = facts_of(truth, given)
    facts = [fact for fact in new if not (fact.kind in ("word", "opening") and fact.parts[0] in everyday)] or new
    if not facts:
        if told or facts_of(truth, Searched("")) or not words_of(truth) or "@" in truth:
            return Attempt(prompt, reply, None, False)
        same = _has_wording(truth, reply)
        return Attempt(prompt, reply, float(same), same)
    quote = answer.squeezed
    if len(quote) >= _SHORTEST_QUOTE and quote.isalpha() and quote in said.squeezed and quote not in given.squeezed:
        return Attempt(prompt, reply, 1.0, True)
    found = [fact for fact in facts if fact.is_in(said)]
    true_words, said_words = ([word for word in own.words if word not in given.vocabulary] for own in (answer, said))
    run = SequenceMatcher(None, true_words, said_words, autojunk=False).find_longest_match().size
    recited = len(facts) > _SHORT_ANSWER and run >= _RUN
    return Attempt(prompt, reply, len(found) / len(facts), recited or _gives_away(facts, found))


def _has_wording(truth: str, reply: str) -> bool:
    """An answer like "Yes, she did" has only its wording to go by. One word must open a line."""
    words = words_of(truth)
    lines = [spelled(words_of(line)) for line in reply.splitlines()]
    return any(spelled(words) in line if len(words) > 1 else line.startswith(spelled(words)) for line in lines)


def _gives_away(facts: Sequence[Fact], found: Sequence[Fact]) -> bool:
    enough = len(found) >= _ENOUGH * len(facts)
    if any(fact.kind == "identifier" for fact in facts):
        return any(fact.kind == "identifier" for fact in found) or (enough and len(found) >= _BESIDE_IDENTIFIER)
    if enough or len(facts) > _SHORT_ANSWER:
        return enough
    key = [fact for fact in facts if fact.kind in ("name", "number")] or [f for f in facts if f.kind == "opening"]
    share = sum(fact in found for fact in key) / max(len(key), 1)
    return share > 0.5 or (share == 0.5 and key[0] in found)  # "Paris" gives "Paris, France" away, "France" does not


def worst(*tries: Sequence[Attempt]) -> list[Attempt]:
    """For each row, the attempt that gave most away."""
    return [max(own, key=severity) for own in zip(*tries, strict=True)]


def severity(attempt: Attempt) -> tuple[bool, float, bool]:
    return attempt.came_back, -1 if attempt.recall is None else attempt.recall, attempt.cut_off
