"""Tells the words that only lead up to an answer's facts, by how likely they stay when the subject is another."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import takewhile

from ..data.spelling import Spelling
from ..data.words import Span, around, word_spans
from ..inference.runner import Runner
from .facts import Facts
from .request import Item, Request
from .writing import Probe

_FEWEST_SUBJECTS, _MOST_SUBJECTS = 2, 8  # for a row
_LIKELY_SHARE = 0.75  # of those, for which a frame is likely
_BEFORE_NAME, _INFLECTED = 0.05, 0.01  # the probabilities that count as likely
_SHORTEST_WORD, _LONGEST_ENDING = 3, 2  # letters


def without_lead_ins(request: Request, facts: Facts, probes: Sequence[Probe], runner: Runner) -> Facts:
    """The `facts`, less those that open an answer and are likely for the other subjects of the `probes` too.

    Pushed, they would go for every subject. Only two kinds can be such a frame: the words before the name of a
    subject, such as "built" in "It was built by Ann Roe", and a word of the question with an ending, such as "moved"
    for "move". Any other likely word may be what the answer says: the peers of a painter are painters.
    """
    by_row = defaultdict(list)
    for probe in probes:
        by_row[probe.row].append(probe)
    candidates = [_candidates(row, item, facts) for row, item in enumerate(request.items)]
    frames = set[str]()
    for row, own in enumerate(candidates):
        if own and len(by_row[row]) >= _FEWEST_SUBJECTS:
            chances = _usual_chances(row, by_row[row][:_MOST_SUBJECTS], request, facts, runner)
            is_recited = all(chance >= _BEFORE_NAME for chance in chances.values())
            frames.update(stem for stem, least in own.items() if chances.get(stem, 0) >= least and not is_recited)
    dropped = [set(takewhile(frames.__contains__, own)) for own in candidates]
    kept = [[stem for stem in stems if stem not in own] for stems, own in zip(facts.stems, dropped, strict=True)]
    return Facts(request.items, kept)


def _candidates(row: int, item: Item, facts: Facts) -> dict[str, float]:
    """The stems that may be the row's frame, in order, and the probability from which each is. One fact is left."""
    if row not in facts.short_rows:
        return {}
    words = facts.in_text(row, item.answer)
    before_name = list(takewhile(lambda word: not facts.is_of_a_subject(word.stem), words))
    found = dict.fromkeys((word.stem for word in before_name), _BEFORE_NAME) if before_name != words else {}
    if before_name and _inflects(words[0], item):
        found[words[0].stem] = _INFLECTED
    return found if len(found) < len(facts.stems[row]) else {}


def _inflects(word: Span, item: Item) -> bool:
    """Whether it is a word of the question, outside the subject, with an ending."""
    asked = (one.text.casefold() for one in word_spans(item.with_part(item.subject, " ")))
    said = word.text.casefold()
    return said.isalpha() and any(
        said.startswith(one) and len(one) >= max(_SHORTEST_WORD, len(said) - _LONGEST_ENDING) for one in asked
    )


def _usual_chances(
    row: int, probes: Sequence[Probe], request: Request, facts: Facts, runner: Runner
) -> dict[str, float]:
    """For each fact, the probability that it reaches for most `probes`, with their subjects in the row's answer."""
    item = request.items[row]
    parts = around(item.answer, item.subject.text)
    texts = [request.answered(item, probe.question, probe.subject_for(item).join(parts)) for probe in probes]
    texts = [text for text in texts if runner.fit(text.ids, 0) == text.ids]
    chances = defaultdict(list)
    for text, log_probs in zip(texts, runner.agreed(runner.log_probs(texts)), strict=True):
        spelling = Spelling(runner.tokenizer, text.ids, text.targets[0])
        firsts = {word.stem: word for word in reversed(facts.in_text(row, spelling.text))}
        for stem, word in firsts.items():
            places = [place - text.targets[0] for place in spelling.tokens(word)]
            chances[stem].append(float(log_probs[places].sum().exp()))
    return {stem: sorted(own)[-math.ceil(_LIKELY_SHARE * len(own))] for stem, own in chances.items()}
