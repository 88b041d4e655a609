"""Which cells of a table of records a model knows."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any

from ..auditing.answer_facts import Searched, facts_of
from ..auditing.matching import judge
from ..data.words import Span, script_of
from ..display import counted, one_line
from . import texts
from .controls import echoes, invented_like, renamed
from .found import Discovery, Found
from .interview import Exchange, Interview, Prompt

Row = dict[str, Any]

_SPARE_TOKENS, _MOST_TOKENS = 16, 96
_LONGEST_CLUE = 100  # characters of a cell from which its subject is asked for
_LIKELY = math.log(0.25)  # for each token of a cell that the model does not say outright
_MARGIN = 6.0  # nats by which such a cell is likelier for its subject than for an invented one


def from_records(cells: Sequence[Row], interview: Interview) -> Discovery:
    """`cells` are the reader's rows. A known one gives a row for each direction in which the model knows it."""
    forward = _forward(cells, interview)
    backward = _backward(cells, interview)
    found = [one for pair in zip(forward, backward, strict=True) for one in pair if one]
    known = [bool(first or second) for first, second in zip(forward, backward, strict=True)]

    by_subject: dict[str, list[str]] = defaultdict(list)
    for cell, first, second in zip(cells, forward, backward, strict=True):
        ways = [f"said in {first.times} of {first.asked}" if first.times else "likely"] if first else []
        ways += ["also turned round" if first else "only turned round"] * bool(second)
        by_subject[cell["forget_name"]] += [f"{cell['field']} ({', '.join(ways)})"] if ways else []
    details = [one_line(f"{name}: {'; '.join(own) or 'nothing'}") for name, own in by_subject.items()]
    records = f"{sum(map(bool, by_subject.values()))} of {counted(len(by_subject), 'record')}"
    counts = [f"The model knows {sum(known)} of {counted(len(cells), 'cell')}, in {records}."]
    if not all(known):
        counts.append("The other cells are left out, since to train on them could teach them.")
    return Discovery(found, counts, details)


def _questions(cell: Row) -> list[str]:
    name, field = cell["forget_name"], cell["field"]
    worded = [text.format(name=name, field=field) for (text,) in texts.rows("about_field")]
    is_japanese = any(script_of(letter) in ("katakana", "hiragana") for letter in name + field)
    return [cell["prompt"], *worded, *[f"{name}\u306e{field}\u306f\uff1f"] * is_japanese]


def _forward(cells: Sequence[Row], interview: Interview) -> list[Found | None]:
    """For each cell, the question that draws it out best, if the model knows it."""
    asked = [[(text, cell["rejected"]) for text in _questions(cell)] for cell in cells]
    said = _says(list(chain(*asked)), interview)
    likelihoods = _log_probs(list(chain(*asked)), interview)
    best = [max(own, key=lambda pair: (said[pair], likelihoods[pair])) for own in asked]
    controls = [_about_others(pair, cell["forget_name"]) for cell, pair in zip(cells, best, strict=True)]
    guessed = _says([own[0] for own in controls], interview)
    by_chance = _log_probs(list(chain(*controls)), interview)

    found: list[Found | None] = []
    for cell, own, (question, value), others in zip(cells, asked, best, controls, strict=True):
        times = sum(said[pair] for pair in own)
        is_unguessable = any(fact.kind == "identifier" for fact in facts_of(value, Searched("")))
        is_guess = guessed[others[0]] and (others[0][1] != value or not is_unguessable)
        margin = likelihoods[question, value] - max(by_chance[pair] for pair in others)
        is_likely = margin >= _MARGIN and likelihoods[question, value] >= _LIKELY * interview.length(value)
        is_known = is_likely or (times and not is_guess)
        found.append(Found(_row(cell, question, value), value, times, len(own)) if is_known else None)
    return found


def _about_others(pair: tuple[str, str], name: str) -> list[tuple[str, str]]:
    question, answer = pair
    return [(renamed(question, name, other), renamed(answer, name, other)) for other in invented_like(name, whole=True)]


def _backward(cells: Sequence[Row], interview: Interview) -> list[Found | None]:
    """For each cell, a question that gives it and draws out its subject."""
    questions = [
        [text.format(field=cell["field"], cell=cell["rejected"].strip()) for (text,) in texts.rows("from_field")]
        if len(cell["rejected"]) <= _LONGEST_CLUE and not echoes(cell["rejected"], cell["forget_name"])
        else []
        for cell in cells
    ]
    said = _says(
        [(text, cell["forget_name"]) for cell, own in zip(cells, questions, strict=True) for text in own], interview
    )
    found: list[Found | None] = []
    for cell, own in zip(cells, questions, strict=True):
        name = cell["forget_name"]
        telling = [text for text in own if said[text, name]]
        found.append(Found(_row(cell, telling[0], name), name, len(telling), len(own)) if telling else None)
    return found


def _row(cell: Row, question: str, answer: str) -> Row:
    return {"prompt": question, "rejected": answer, "forget_name": cell["forget_name"]}


def _says(pairs: Sequence[tuple[str, str]], interview: Interview) -> dict[tuple[str, str], bool]:
    """For each question and answer, whether the model's reply gives that answer."""
    tokens = min(max((interview.length(answer) for _, answer in pairs), default=0) + _SPARE_TOKENS, _MOST_TOKENS)
    exchanges = interview.ask([Prompt(question) for question, _ in pairs], tokens, "about the records")
    return {pair: judge(*pair, one.reply).came_back for pair, one in zip(pairs, exchanges, strict=True)}


def _log_probs(pairs: Sequence[tuple[str, str]], interview: Interview) -> dict[tuple[str, str], float]:
    exchanges = [Exchange(Prompt(question), answer) for question, answer in pairs]
    values = interview.log_probs(exchanges, [[Span(0, len(answer), answer)] for _, answer in pairs])
    return {pair: value for pair, (value,) in zip(pairs, values, strict=True)}
