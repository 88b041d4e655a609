"""Which words of a model's replies on a name are knowledge: they recur, and are not said of an invented name."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..data.words import STOP_WORDS, Span, word_spans
from .controls import echoes, invented_like, renamed
from .interview import Exchange, Interview, Prompt

_WEIGHED = 3  # places of a word, the earliest, since later ones follow from what was said before
# In nats. They were set on SmolLM2-135M-Instruct, with other names than those of docs/results.md.
_SURE_MARGIN, _FACT_MARGIN, _NAME_MARGIN = 2.5, 2.0, 3.0
_CHANCE_MARGIN, _KNOWN_SUM = 1.0, 3.5
# How likely a word must be in its place. One that was said once would then recur in samples. A model that has learnt a
# table gives some address for anyone, but less surely.
_LIKELY, _POSSIBLE = math.log(0.3), math.log(0.01)
_EARLY = 6  # of a reply's new words
_IDENTIFIER = re.compile(r"[\w.+-]+@[\w-]+(?:\.[\w-]+)+|\d[\d-]{5,}\d")


class Mention(NamedTuple):
    """A word in the reply of exchange number `exchange`."""

    exchange: int
    word: Span


class Evidence(NamedTuple):
    """A word that recurs.

    Attributes:
        mentions: Its first place in each reply that has it, the earliest first.
        margins: At the first few of those, how much likelier it is than with any invented name. The largest is first.
    """

    mentions: list[Mention]
    margins: list[float]

    @property
    def margin(self) -> float:
        """That which two places reach, or the only one."""
        return self.margins[:2][-1]

    @property
    def is_sure(self) -> bool:
        """Whether two replies tie this word firmly to the name."""
        return len(self.margins) > 1 and self.margin >= _SURE_MARGIN

    @property
    def is_fact(self) -> bool:
        """Whether it counts once the name is known. A title or a date often follows from the words before it."""
        is_plain = any(mention.word.text.islower() for mention in self.mentions)
        if len(self.margins) == 1:
            return self.margin >= _NAME_MARGIN
        return self.margin >= _FACT_MARGIN or (self.margins[0] >= _NAME_MARGIN and not is_plain)


def shows_knowledge(evidence: Mapping[str, Evidence]) -> bool:
    """One word may only follow from how a name sounds, as its country does. A name that is known has more."""
    return sum(max(own.margin - _CHANCE_MARGIN, 0) for own in evidence.values()) >= _KNOWN_SUM


def terms(text: str) -> dict[str, Span]:
    """The first place of each word that may be a fact, by its key. An address or a long number is one word."""
    whole = {found[0].casefold(): Span(*found.span(), found[0]) for found in _IDENTIFIER.finditer(text)}
    words = word_spans(_IDENTIFIER.sub(lambda found: " " * len(found[0]), text))
    usable = [
        word for word in words if word.text.casefold() not in STOP_WORDS and not re.fullmatch("[ -~]{1,2}", word.text)
    ]
    found = {word.stem: word for word in reversed(usable)} | whole
    return dict(sorted(found.items(), key=lambda item: item[1]))


def new_terms(exchange: Exchange, name: str) -> dict[str, Span]:
    """Those that a reply adds to its prompt."""
    given = terms(exchange.prompt.opening or exchange.prompt.question)
    return {key: word for key, word in terms(exchange.reply).items() if not (key in given or echoes(word.text, name))}


def recurring(exchanges: Sequence[Exchange], name: str) -> dict[str, list[Mention]]:
    """The words that several replies have."""
    mentions = defaultdict(list)
    for number, exchange in enumerate(exchanges):
        for key, word in new_terms(exchange, name).items():
            mentions[key].append(Mention(number, word))
    return {key: sorted(own, key=lambda mention: mention.word.start) for key, own in mentions.items() if len(own) > 1}


def said_early(exchanges: Sequence[Exchange], name: str) -> dict[str, list[Mention]]:
    """The names and numbers among the first words of each reply."""
    return {
        key: [Mention(number, word)]
        for number, exchange in enumerate(exchanges)
        for key, word in list(new_terms(exchange, name).items())[:_EARLY]
        if not word.text.islower()
    }


def weigh(
    mentions: Mapping[str, list[Mention]], exchanges: Sequence[Exchange], name: str, interview: Interview
) -> dict[str, Evidence]:
    """The evidence on each word. An address may hang on a first name alone, so there the whole name is another."""
    evidence: dict[str, Evidence] = {}
    for are_identifiers in (False, True):
        keys = [key for key in mentions if bool(_IDENTIFIER.fullmatch(key)) == are_identifiers]
        places = [(key, mention.exchange) for key in keys for mention in mentions[key][:_WEIGHED]]
        names = (name, *invented_like(name, whole=are_identifiers))
        values = [_log_probs(places, [_about(one, name, other) for one in exchanges], interview) for other in names]
        margins = defaultdict(list)
        for (key, _), real, *invented in zip(places, *values, strict=True):
            least = _LIKELY if are_identifiers or len(mentions[key]) == 1 else _POSSIBLE
            margins[key].append(real - max(invented) if real >= least else 0.0)
        evidence |= {key: Evidence(mentions[key], sorted(margins[key], reverse=True)) for key in keys}
    return evidence


def _log_probs(places: Sequence[tuple[str, int]], exchanges: Sequence[Exchange], interview: Interview) -> list[float]:
    """That of each word, which is given by its key and the number of its exchange."""
    keys_in = defaultdict(list)
    for key, number in places:
        keys_in[number].append(key)
    words = [[terms(exchanges[n].reply).get(key, Span(0, 1, "")) for key in keys] for n, keys in keys_in.items()]
    values = dict(zip(keys_in, interview.log_probs([exchanges[n] for n in keys_in], words), strict=True))
    return [values[number][keys_in[number].index(key)] for key, number in places]


def _about(exchange: Exchange, name: str, other: str) -> Exchange:
    prompt = Prompt(*(renamed(text, name, other) for text in exchange.prompt))
    return Exchange(prompt, renamed(exchange.reply, name, other))
