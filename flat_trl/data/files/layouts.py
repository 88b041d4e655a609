"""Brings the layouts of well-known data sets into the plain one: a prompt and its answer, or messages."""

import ast
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from .columns import OPTION_ROLES
from .conversations import Message, as_messages
from .records import RowError, is_blank
from .values import Number, as_text, parse_cell

Cells = dict[str, Any]

_SPEAKER = re.compile(r"(?:^\s*|\n\n)(Human|Assistant): ?")
_KEY = re.compile(r"\(?([A-Za-z]|\d{1,2})(?:\.0|[.)])?")
_LONGEST_LIST = 100_000  # characters of a cell that is read as Python
_NO_SUCH_CHOICE = "the answer names no choice. Count the choices from 0 or from A, or give the answer's text."
_FROM_ZERO = "the answer is the number of a choice, which is counted from 0 as in MMLU"


def plain_cells(cells: Cells, note: Callable[[str], None]) -> Iterator[Cells]:
    """A record's cells, once for each answer that it has. `note` takes what the user should know."""
    cells = dict(cells)
    if not is_blank(cells.get("input")) and not isinstance(cells["prompt"], list):  # Alpaca and Dolly
        parts = as_text(cells["prompt"], "the instruction"), as_text(cells["input"], "the input")
        cells["prompt"] = "\n".join(part for part in parts if not is_blank(part))
    if "messages" in cells:
        messages = _with_system(cells, as_messages(cells.pop("messages"), "the conversation"))
        if "rejected" in cells and messages[-1]["role"] != "assistant":  # ShareGPT's preferences
            answers = {role: _as_turn(cells[role]) for role in ("chosen", "rejected") if role in cells}
            yield cells | answers | {"prompt": messages}
        else:
            yield cells | {"messages": messages}
    elif "prompt" not in cells:
        yield cells | {role: _transcript(cells[role]) for role in ("chosen", "rejected") if role in cells}
    elif (earlier := _with_system(cells, _history(cells.get("history")))) and not isinstance(cells["prompt"], list):
        question, answer = (as_text(cells[role], "a message") for role in ("prompt", "rejected"))
        turns = [{"role": "user", "content": question}, {"role": "assistant", "content": answer}]
        yield cells | {"messages": earlier + turns}
    else:
        yield from (cells | {"rejected": answer} for answer in _answers(cells, note))


def _with_system(cells: Cells, messages: list[Message]) -> list[Message]:
    if is_blank(cells.get("system")) or (messages and messages[0]["role"] == "system"):
        return messages
    return [{"role": "system", "content": as_text(cells["system"], "the system text")}, *messages]


def _as_turn(answer: object) -> object:
    """An answer that is one message, as a list of messages."""
    message = _parsed(answer)
    return [message] if isinstance(message, dict) and message.keys() & {"role", "from"} else answer


def _history(value: object) -> list[Message]:
    pairs = [] if is_blank(value) else _parsed(value)
    if not (isinstance(pairs, list) and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs)):
        raise RowError('`history` is not a list of earlier turns. Write it as [["question", "answer"], ...].')
    roles = ("user", "assistant")
    return [
        {"role": role, "content": as_text(text, "`history`")}
        for pair in pairs
        for role, text in zip(roles, pair, strict=True)
    ]


def _transcript(value: object) -> object:
    """The messages of a text in which "Human:" and "Assistant:" take turns, as in HH-RLHF."""
    if not (isinstance(value, str) and _SPEAKER.match(value)):
        return value
    _, *parts = _SPEAKER.split(value)
    return [{"role": role, "content": text} for role, text in zip(parts[::2], parts[1::2], strict=True)]


def _answers(cells: Cells, note: Callable[[str], None]) -> list[object]:
    answer = cells["rejected"]
    if isinstance(answer, list) and answer and all(isinstance(one, dict) and "answer_start" in one for one in answer):
        answer = {"text": [one.get("text") for one in answer]}
    elif isinstance(answer, str) and answer.startswith("{") and "answer_start" in answer:
        answer = _parsed(answer)
    if isinstance(answer, dict) and isinstance(answer.get("text"), list):  # SQuAD
        return list(dict.fromkeys(as_text(text, "the answer") for text in answer["text"])) or [""]
    choices = _choices(cells)
    place = None if is_blank(choices) else _named_place(answer, choices, note)
    return [answer if place is None else _texts_and_labels(choices)[0][place]]


def listed_choices(cells: Cells) -> tuple[list[str], int]:
    """The choices of a multiple-choice question, and the place of the right one."""
    if is_blank(choices := _choices(cells)):
        raise RowError("there are no choices. Give a column `choices`, or columns `A` to `D`.")
    texts, _ = _texts_and_labels(choices)
    place = _named_place(cells["rejected"], choices, lambda _: None)
    while is_blank(texts[-1]) and len(texts) > 1 and "option_a" in cells:  # columns that this row does not use
        texts.pop()
    if place is None and (answer := as_text(cells["rejected"], "the answer")) in texts:
        place = texts.index(answer)
    if place is None:
        raise RowError(_NO_SUCH_CHOICE)
    return texts, place


def _choices(cells: Cells) -> object:
    if is_blank(cells.get("choices")) and "option_a" in cells:
        return [cells.get(role) for role in OPTION_ROLES]
    return _parsed(cells.get("choices"))


def _texts_and_labels(choices: object) -> tuple[list[str], Any]:
    labels = None
    if isinstance(choices, dict):  # ARC's lists of labels and texts, or each text under its letter
        listed = isinstance(choices.get("text"), list)
        labels, choices = (choices.get("label"), choices["text"]) if listed else (list(choices), list(choices.values()))
    if not isinstance(choices, list) or len(choices) < 2:
        raise RowError("the answer names a choice, but the choices are no list. Write them as a JSON array.")
    return [as_text(choice, "a choice") for choice in choices], labels


def _named_place(answer: object, choices: object, note: Callable[[str], None]) -> int | None:
    """The place of the choice that `answer` names by its letter or number, or `None` if it is a text."""
    key = _KEY.fullmatch(str(answer).strip()) if isinstance(answer, str | int) else None
    if key is None:
        return None
    texts, labels = _texts_and_labels(choices)
    typed, name = str(answer).strip(), key[1].upper()
    if labels:
        place = next((n for n, label in enumerate(labels) if str(label).upper() == name), len(texts))
    else:
        place = int(name) if name.isdecimal() else ord(name) - ord("A")
    if place >= len(texts) or is_blank(texts[place]):
        if typed in texts:
            return None
        raise RowError(_NO_SUCH_CHOICE)
    if typed in texts and texts[place] != typed and not isinstance(answer, Number | int):
        raise RowError("the answer is one choice's text and another's place. Give its text, and remove the choices.")
    if name.isdecimal() and not labels:
        note(_FROM_ZERO)
    return place


def _parsed(value: object) -> object:
    """A cell's structure, which a table holds as JSON, or as Python if pandas wrote it. Other text stays text."""
    with suppress(RowError):
        return parse_cell(value, "")
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return ast.literal_eval(str(value)[:_LONGEST_LIST])
    return value
