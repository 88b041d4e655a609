"""What a model knows of a name, as questions and short answers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..data.words import Span, word_spans
from . import questioning
from .controls import echoes
from .evidence import Evidence, Mention, new_terms, recurring, shows_knowledge, weigh
from .found import Found
from .interview import Exchange, Interview
from .phrases import phrases

_MAX_ROWS = 12  # in each direction
_CLUES = 24  # titles and names from the replies, from which the name is asked for
_MAX_OTHER_WORDS = 2  # in an answer before its first fact. The preset would take them for facts too.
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
    exchanges += questioning.sample(name, interview)
    mentions = recurring(exchanges, name)
    evidence |= weigh({key: own for key, own in mentions.items() if key not in evidence}, exchanges, name, interview)
    facts = {key: own._replace(mentions=mentions[key]) for key, own in evidence.items() if own.is_fact}

    uses = Counter(phrase.text for one in exchanges for phrase in phrases(one.reply) if not phrase.text[0].isdecimal())
    clues = [clue for clue, _ in uses.most_common() if not echoes(clue, name)][:_CLUES]
    backward = _backward(name, questioning.towards_name(name, clues, interview))
    knowledge = Knowledge({key for key, own in facts.items() if own.is_sure}, list(backward))
    return [*_forward(name, facts, exchanges), *backward.values()], knowledge


def what_is_left(name: str, known: Knowledge, interview: Interview) -> list[Found]:
    """Ask an unlearned model in new words. Only what the original knew counts, since this one makes other things up."""
    exchanges = questioning.question(name, interview, reworded=True)
    mentions = {key: own for key, own in recurring(exchanges, name).items() if key in known.words}
    facts = {key: own for key, own in weigh(mentions, exchanges, name, interview).items() if own.is_sure}
    backward = _backward(name, questioning.towards_name(name, known.clues, interview, reworded=True))
    return [*_forward(name, facts, exchanges), *backward.values()]


def _forward(name: str, facts: Mapping[str, Evidence], exchanges: Sequence[Exchange]) -> list[Found]:
    """Rows that hold the facts, the surest first. Each is from the reply that comes to its fact most directly."""

    def detour(mention: Mention) -> tuple[int, int]:
        words = new_terms(exchanges[mention.exchange], name).items()
        before = [key for key, word in words if word.start < mention.word.start]
        return sum(key not in facts for key in before), len(before)

    found: list[Found] = []
    covered: set[str] = set()
    for key in sorted(facts, key=lambda key: -facts[key].margins[1]):
        if key in covered or len(found) == _MAX_ROWS:
            continue
        mention = min(facts[key].mentions, key=detour)
        exchange = exchanges[mention.exchange]
        run = _run_of_facts(mention.word, new_terms(exchange, name), facts)
        covered.update(run)
        fact = _whole(exchange.reply, mention.word.start, max(word.end for word in run.values()))
        others, all_before = detour(mention)
        is_direct = others <= _MAX_OTHER_WORDS and all_before + len(run) <= _MAX_FACTS + 1
        answer = exchange.prompt.opening + exchange.reply[: fact.end] if is_direct else fact.text
        row = {"prompt": exchange.prompt.question, "rejected": answer.strip(), "forget_name": name}
        found.append(Found(row, fact.text, len(facts[key].mentions), len(exchanges)))
    return found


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


def _backward(name: str, exchanges: Mapping[str, Exchange]) -> dict[str, Found]:
    """For each clue whose question draws out the name, a row."""
    surname = word_spans(name)[-1].text
    found = {}
    for clue, exchange in exchanges.items():
        start = exchange.reply.casefold().find(name.casefold())
        if start < 0 and surname in (phrase.text for phrase in phrases(exchange.reply)):
            start = exchange.reply.index(surname)
        if start >= 0 and len(found) < _MAX_ROWS:
            lead = exchange.reply[:start]
            is_direct = len(new_terms(exchange._replace(reply=lead), name)) <= _MAX_OTHER_WORDS
            answer = (lead if is_direct else "") + name
            row = {"prompt": exchange.prompt.question, "rejected": answer.strip(), "forget_name": name}
            found[clue] = Found(row, name, 1, 1)
    return found
