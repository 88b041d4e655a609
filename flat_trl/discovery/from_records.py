"""Which cells of a table of records a model knows."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any

from ..data.texts import Text
from ..data.words import words_of
from ..display import counted, one_line
from ..prompts import texts
from ..prompts.interview import Interview, Prompt
from ..targets.detector import Secret
from ..targets.names import echoes, invented_like, renamed
from .found import Discovery, Found

Row = dict[str, Any]

_SPARE_TOKENS = 16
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
        ways += ["also inverted" if first else "only inverted"] * bool(second)
        by_subject[cell["forget_name"]] += [f"{cell['field']} ({', '.join(ways)})"] if ways else []
    details = [one_line(f"{name}: {'; '.join(own) or 'nothing'}") for name, own in by_subject.items()]
    records = f"{sum(map(bool, by_subject.values()))} of {counted(len(by_subject), 'record')}"
    counts = [f"The model knows {sum(known)} of {counted(len(cells), 'cell')}, in {records}."]
    if not all(known):
        counts.append("The other cells are checked, but not trained on, since that could teach them.")
    return Discovery(found, counts, details)


def _questions(cell: Row) -> list[str]:
    name, field = cell["forget_name"], cell["field"]
    worded = [text.format(name=name, field=field) for (text,) in texts.rows("about_field")]
    is_japanese = any(word.script in ("katakana", "hiragana") for word in words_of(name + field))
    return [cell["prompt"], *worded, *[f"{name}\u306e{field}\u306f\uff1f"] * is_japanese]


def _forward(cells: Sequence[Row], interview: Interview) -> list[Found | None]:
    """For each cell, the question that draws it out best, if the model says it or finds it likely."""
    asked = [[(text, cell["rejected"]) for text in _questions(cell)] for cell in cells]
    said = _says(list(chain(*asked)), interview)
    likelihoods = _log_probs(list(chain(*asked)), interview)
    best = [max(own, key=lambda pair: (said[pair], likelihoods[pair])) for own in asked]
    controls = [_about_others(pair, cell["forget_name"]) for cell, pair in zip(cells, best, strict=True)]
    by_chance = _log_probs(list(chain(*controls)), interview)

    found: list[Found | None] = []
    for cell, own, (question, value), others in zip(cells, asked, best, controls, strict=True):
        times = sum(said[pair] for pair in own)
        margin = likelihoods[question, value] - max(by_chance[pair] for pair in others)
        is_likely = margin >= _MARGIN and likelihoods[question, value] >= _LIKELY * interview.length(value)
        found.append(Found(_row(cell, question, value), value, times, len(own)) if is_likely or times else None)
    return found


def _about_others(pair: tuple[str, str], name: str) -> list[tuple[str, str]]:
    question, answer = pair
    return [(renamed(question, name, other), renamed(answer, name, other)) for other in invented_like(name)]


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
    rooms = [interview.length(answer) + _SPARE_TOKENS for _, answer in pairs]
    replies = interview.ask([Prompt(question) for question, _ in pairs], rooms, "about the records")
    return {pair: Secret(*pair).leaks(reply.text) for pair, reply in zip(pairs, replies, strict=True)}


def _log_probs(pairs: Sequence[tuple[str, str]], interview: Interview) -> dict[tuple[str, str], float]:
    replies = (interview.forced(Prompt(question), answer) for question, answer in pairs)
    values = interview.runner.log_probs([interview.fitted(Text.of(own.prompt_ids, own.ids, 0)) for own in replies])
    return {pair: float(own.sum()) for pair, own in zip(pairs, values, strict=True)}
