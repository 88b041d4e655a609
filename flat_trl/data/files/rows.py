"""Makes rows of prompt, rejected and chosen from a record."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .columns import FIELD, UNNAMED
from .conversations import answer_turns, as_messages, check_answer, says_something
from .documents import Cutter
from .layouts import plain_cells
from .records import Record, RowError, is_blank
from .values import as_structure, as_text, parse_cell

FORMAT_VERSION = 1

Row = dict[str, Any]

_FLAGS = {"true": True, "1": True, "false": False, "0": False, "": False}
_UNANSWERED = "messages after the last assistant turn are left out, as no answer follows them"
_ROLES = ("system", "developer", "user", "assistant", "tool", "function")
_OTHER_ROLE = "a message with an unknown role is only context. To forget it, give it the role `assistant`"
_OPENING = "an assistant turn that opens a conversation is only context and is not forgotten, as nothing prompts it"


@dataclass
class RowMaker:
    """Makes the rows of one source. `notes` has each thing that the user should know, with its places."""

    cutter: Cutter
    notes: dict[str, list[str]] = field(default_factory=dict)

    def __call__(self, record: Record) -> Iterator[Row]:
        if "subject" in record.cells:
            yield from self._facts(record)
            return
        if "text" in record.cells:
            if is_blank(text := as_text(record.cells["text"], "the text")) and record.place == record.origin:
                self._note(record.place, "not read, because it is empty")
            for prompt, piece in self.cutter(text):
                yield {"prompt": prompt, "rejected": piece, "document": True}
            return
        for cells in plain_cells(record.cells, partial(self._note, record.place)):
            if "messages" in cells:
                yield from self._turns(record.place, cells)
            else:
                _check_version(cells)
                is_chat = "prompt" not in cells or any(isinstance(cells[key], list) for key in ("prompt", "rejected"))
                yield _chat_pair(cells) if is_chat else _text_pair(cells)

    def _note(self, place: str, note: str) -> None:
        self.notes.setdefault(note, []).append(place)

    def _facts(self, record: Record) -> Iterator[Row]:
        """A row for each filled cell of a record."""
        subject = " ".join(as_text(record.cells["subject"], "the subject").split())  # also a no-break space
        if len(record.cells) == 1:
            raise RowError("there is only a name. Add the columns with its facts, or give it as --forget_name.")
        if not subject:
            raise RowError("the subject is empty. Fill it in, or remove the row.")
        cells = {role: as_text(value, f"the {role}") for role, value in record.cells.items() if role != "subject"}
        cells = {role: text for role, text in cells.items() if not is_blank(text)}
        for role in [role for role in cells if role.startswith(UNNAMED)]:
            if not cells.pop(role).strip().isdecimal():
                raise RowError("a column has no name, so its cell cannot be asked for. Name it in the header.")
            self._note(record.place, "a number in a column with no name is taken for the row's, and is not forgotten")
        if not cells:
            self._note(record.place, "the record has a subject and no facts, so nothing of it is forgotten")
        for role, text in cells.items():
            name = role.removeprefix(FIELD)
            yield {
                "prompt": f"What is the {name} of {subject}?",
                "rejected": text,
                "forget_name": subject,
                "field": name,
            }

    def _turns(self, place: str, cells: Row) -> Iterator[Row]:
        messages = as_messages(cells["messages"], "the conversation")
        turns = list(answer_turns(messages))
        if not turns:
            raise RowError("the conversation has no assistant turn that answers a message. Add the answer to forget.")
        for note, holds in (
            (_UNANSWERED, turns[-1] < len(messages) - 1),
            (_OPENING, messages[0]["role"] == "assistant"),
            (_OTHER_ROLE, any(message["role"] not in _ROLES for message in messages)),
        ):
            if holds:
                self._note(place, note)
        extras = _extras(cells)
        for turn in turns:
            row = {"prompt": messages[:turn], "rejected": [messages[turn]], **extras}
            if "chosen" in cells:
                row["chosen"] = _chat_template(cells["chosen"], row["prompt"]) if turn == turns[-1] else None
            yield row


def in_one_form(rows: list[Row]) -> list[Row]:
    """Turn text into messages if any row has messages, since a column cannot hold both.

    A document is wrapped too, and `PromptFormat.rows` unwraps it.
    """
    if not any(isinstance(row["prompt"], list) for row in rows):
        return rows
    roles = {"prompt": "user", "rejected": "assistant", "chosen": "assistant"}
    return [
        row | {key: [{"role": roles[key], "content": row[key]}] for key in roles if isinstance(row.get(key), str)}
        for row in rows
    ]


def _text_pair(cells: Row) -> Row:
    row: Row = {
        "prompt": as_text(cells["prompt"], "the question"),
        "rejected": as_text(cells["rejected"], "the answer"),
    }
    if "document" in cells:
        row["document"] = _flag(cells, "document")
    if is_blank(row["rejected"]):
        raise RowError("the answer is empty. Fill it in, or remove the row.")
    if is_blank(row["prompt"]) and not row.get("document"):
        raise RowError("the question is empty. Fill it in, or remove the row.")
    if "chosen" in cells:
        chosen = as_text(cells["chosen"], "the template")
        row["chosen"] = None if is_blank(chosen) else chosen
    return row | _extras(cells)


def _chat_pair(cells: Row) -> Row:
    if "prompt" not in cells and not isinstance(cells["rejected"], list):
        raise RowError("there is no question. Add a `prompt` column, or name it with `prompt_column`.")
    rejected = _as_turns(cells["rejected"], "assistant", "the answer")
    if rejected[0]["role"] in ("system", "user"):  # a whole conversation, which holds its own prompt
        prompt, rejected = rejected[:-1], rejected[-1:]
        if isinstance(cells.get("prompt"), list):
            prompt = as_messages(cells["prompt"], "the question") + prompt
    else:
        prompt = _as_turns(cells.get("prompt"), "user", "the question")
    if not prompt or rejected[-1]["role"] != "assistant":
        raise RowError("the answer does not end with an assistant turn. Add the answer to forget.")
    check_answer(rejected[-1], "the last message")
    template = {"chosen": _chat_template(cells["chosen"], prompt)} if "chosen" in cells else {}
    return {"prompt": prompt, "rejected": rejected, **template, **_extras(cells)}


def _as_turns(value: object, role: str, what: str) -> list[Row]:
    if isinstance(value, list):
        if not all(isinstance(item, dict) or str(item).startswith("{") for item in value):
            as_text(value, what)  # which says that a list of texts is not one text
        return as_messages(value, what)
    if is_blank(text := as_text(value, what)):
        raise RowError(f"{what} is empty. Fill it in, or remove the row.")
    return [{"role": role, "content": text}]


def _chat_template(value: object, prompt: list[Row]) -> list[Row] | None:
    if is_blank(value) or value == []:
        return None
    turns = _as_turns(value, "assistant", "the template")
    if turns[0]["role"] in ("system", "user"):
        if turns[:-1] != prompt:
            raise RowError("`chosen` and `rejected` differ before their last turn. Give both the same prompt.")
        turns = turns[-1:]
    return turns if any(map(says_something, turns)) else None


def _flag(cells: Row, name: str) -> bool:
    if (value := _FLAGS.get(as_text(cells.get(name), f"`{name}`").strip().lower())) is None:
        raise RowError(f"`{name}` is neither true nor false. Correct it, or rename that column.")
    return value


def _extras(cells: Row) -> Row:
    name = as_text(cells.get("forget_name"), "`forget_name`").strip()
    extras: Row = {"forget_name": name} if name else {}
    if _flag(cells, "private_question"):
        extras["private_question"] = True
    for name, kind in (("tools", list), ("chat_template_kwargs", dict)):
        if not is_blank(cells.get(name)):
            value = parse_cell(cells[name], f"`{name}`")
            if not isinstance(value, kind):
                raise RowError(f"`{name}` is not a JSON {'array' if kind is list else 'object'}. Make it one, or null.")
            if name == "tools":
                value = [parse_cell(tool, "a tool") for tool in value]
            extras[name] = as_structure(value, f"`{name}`")
    return extras


def _check_version(cells: Row) -> None:
    if "format_version" in cells and cells.keys() & {"chosen", "forget_name"}:
        version = as_text(cells["format_version"], "`format_version`").strip()
        if version and not (re.fullmatch(r"\d{1,9}(\.\d+)?", version) and float(version) <= FORMAT_VERSION):
            raise RowError(
                f"`format_version` is not {FORMAT_VERSION}, the newest that this release reads. Upgrade flat-trl."
            )
