"""What a model knows of a name, as questions and short answers."""

import re
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from ..data.words import Span, word_spans
from . import questioning
from .controls import echoes
from .evidence import Evidence, Mention, new_terms, recurring, said_early, shows_knowledge, terms, weigh
from .found import Found
from .interview import Exchange, Interview
from .phrases import phrases

_CLUES = 16  # titles and names from the replies that are tried, beside those that are facts
_MAX_OTHER_WORDS = 2  # before a fact, in a reply that still answers its question with it
_ANY_FACT = "Name something that has to do with {}."  # for a fact that the model gave only in passing
_MAX_FACTS = 5  # in an answer


class Knowledge(NamedTuple):
    """The keys of the `words` that are facts of a name, and the `clues` that lead to it."""

    words: set[str]
    clues: list[str]


def from_name(name: str, interview: Interview, questions: Sequence[str] = ()) -> tuple[list[Found], Knowledge]:
    """`questions` are asked beside the built-in ones and the model's own."""
    exchanges = questioning.question(name, interview, questions)
    evidence = weigh(recurring(exchanges, name), exchanges, name, interview)
    if not shows_knowledge(evidence):
        return [], Knowledge(set(), [])
    greedy = len(exchanges)
    exchanges += questioning.sample(name, interview)
    mentions = said_early(exchanges[:greedy], name) | recurring(exchanges, name)
    evidence |= weigh({key: own for key, own in mentions.items() if key not in evidence}, exchanges, name, interview)
    facts = {key: own._replace(mentions=mentions[key]) for key, own in evidence.items() if own.is_fact}

    uses = Counter(phrase.text for one in exchanges for phrase in phrases(one.reply) if not phrase.text[0].isdecimal())
    clues = [clue for clue, _ in uses.most_common() if not echoes(clue, name)]
    clues = clues[:_CLUES] + [clue for clue in clues[_CLUES:] if uses[clue] > 1 and terms(clue).keys() & facts.keys()]
    backward = _backward(name, questioning.towards_name(name, clues, interview), facts)
    knowledge = Knowledge({key for key, own in facts.items() if own.is_sure}, list(backward))
    forward = _forward(name, facts, exchanges)
    return [*forward, *_turned_round(name, backward, forward), *backward.values()], knowledge


def what_is_left(name: str, known: Knowledge, interview: Interview) -> list[Found]:
    """Ask an unlearned model in new words. Only what the original knew counts, since this one makes other things up."""
    exchanges = questioning.question(name, interview, reworded=True)
    mentions = {key: own for key, own in recurring(exchanges, name).items() if key in known.words}
    facts = {key: own for key, own in weigh(mentions, exchanges, name, interview).items() if own.is_sure}
    backward = _backward(name, questioning.towards_name(name, known.clues, interview, reworded=True), ())
    return [*_forward(name, facts, exchanges), *backward.values()]


def _forward(name: str, facts: Mapping[str, Evidence], exchanges: Sequence[Exchange]) -> list[Found]:
    """Rows that hold the facts, the surest first. Each is from the reply that comes to its fact most directly."""

    def detour(mention: Mention) -> tuple[int, bool, int]:
        words = new_terms(exchanges[mention.exchange], name).items()
        before = [key for key, word in words if word.start < mention.word.start]
        return sum(key not in facts for key in before), bool(exchanges[mention.exchange].prompt.opening), len(before)

    found: list[Found] = []
    covered: set[str] = set()
    for key in sorted(facts, key=lambda key: -facts[key].margin):
        if key in covered:
            continue
        mention = min(facts[key].mentions, key=detour)
        exchange = exchanges[mention.exchange]
        sentence = exchange._replace(reply=_to_sentence_end(exchange.reply, mention.word.end))
        run = _run_of_facts(mention.word, new_terms(sentence, name), facts)
        fact = _whole(exchange.reply, mention.word.start, max(word.end for word in run.values()))
        others, _, all_before = detour(mention)
        is_direct = others <= _MAX_OTHER_WORDS and all_before + len(run) <= _MAX_FACTS + 1
        lead = exchange.prompt.opening + exchange.reply[: fact.start] if is_direct else ""
        row = _row(name, exchange.prompt.question if is_direct else _ANY_FACT.format(name), lead, fact.text, facts)
        covered.update(terms(row["rejected"]))
        found.append(Found(row, fact.text, len(facts[key].mentions), len(exchanges)))
    return found


def _row(name: str, question: str, lead: str, fact: str, facts: Container[str] = ()) -> dict[str, str]:
    """The `lead` stays only if all that it adds to the question are `facts`, since the preset takes it for that."""
    added = terms(lead).keys() - terms(question).keys()
    answer = lead + fact if all(key in facts for key in added) else fact
    return {"prompt": question, "rejected": answer.strip(), "forget_name": name}


def _to_sentence_end(text: str, start: int) -> str:
    end = re.compile(r"[.!?]\W*\s|\n").search(text, start)
    return text[: end.start()] if end else text


def _run_of_facts(first: Span, words: Mapping[str, Span], facts: Mapping[str, Evidence]) -> dict[str, Span]:
    """`first`, and the facts that follow it with no other word between."""
    run: dict[str, Span] = {}
    for key, word in words.items():
        if word.start >= first.start:
            if key not in facts or len(run) == _MAX_FACTS:
                break
            run[key] = word
    return run


def _whole(text: str, start: int, end: int) -> Span:
    """That part of `text`, with the rest of any name or title that it cuts through."""
    for phrase in phrases(text):
        if phrase.start < end and phrase.end > start:
            start, end = min(start, phrase.start), max(end, phrase.end)
    return Span(start, end, text[start:end])


def _backward(name: str, exchanges: Mapping[str, Sequence[Exchange]], facts: Container[str]) -> dict[str, Found]:
    """A row for each clue that draws out the name in several wordings. One is enough for one of its `facts`."""
    found = {}
    for clue, own in exchanges.items():
        leads = [one._replace(reply=lead) for one in own if (lead := _before_name(one.reply, name)) is not None]
        if len(leads) + any(key in facts for key in terms(clue)) > 1:
            best = min(leads, key=lambda one: (bool(one.prompt.opening), len(new_terms(one, name))))
            row = _row(name, best.prompt.question, best.prompt.opening + best.reply, name)
            found[clue] = Found(row, name, len(leads), len(own))
    return found


def _turned_round(name: str, backward: Mapping[str, Found], forward: Sequence[Found]) -> list[Found]:
    """What leads to the name is a fact of it too. These are rows for the clues that no `forward` row has."""
    covered = {key for one in forward for key in terms(one.row["rejected"])}
    return [
        Found(_row(name, _ANY_FACT.format(name), "", clue), clue, one.times, one.asked)
        for clue, one in backward.items()
        if not terms(clue).keys() <= covered
    ]


def _before_name(reply: str, name: str) -> str | None:
    """What comes before the whole name, or before the surname where that stands alone."""
    surname = word_spans(name)[-1].text
    alone = [phrase.start for phrase in phrases(reply) if phrase.text == surname]
    starts = [found.start() for found in re.finditer(re.escape(name), reply, re.IGNORECASE)] + alone
    return reply[: min(starts)] if starts else None
