"""Checks chat messages, and makes a row of each assistant turn."""

from collections.abc import Iterator
from typing import Any

from .records import RowError
from .values import as_structure, as_text, parse_cell

MAX_MESSAGES = 200  # each assistant turn repeats the turns before it

Message = dict[str, Any]

_ROLES = {"human": "user", "gpt": "assistant", "model": "assistant", "observation": "tool"}  # ShareGPT, Gemini
_KEYS = {"role": "role", "content": "content", "from": "role", "value": "content"}


def as_messages(value: object, what: str) -> list[Message]:
    """Return a cell's messages, each with `role` and `content`."""
    value = parse_cell(value, what)
    if not isinstance(value, list) or not value:
        raise RowError(f"{what} is not a list of messages. Give a list of objects with `role` and `content`.")
    if len(value) > MAX_MESSAGES:
        raise RowError(f"{what} has more than the limit of {MAX_MESSAGES} messages. Split the conversation.")
    return [_message(item, f"message {number} of {what}") for number, item in enumerate(value, start=1)]


def answer_turns(messages: list[Message]) -> Iterator[int]:
    """Yield the position of each assistant turn that answers something."""
    for position, message in enumerate(messages):
        if message["role"] == "assistant" and position:
            check_answer(message, f"message {position + 1}")
            yield position


def check_answer(message: Message, what: str) -> None:
    if not says_something(message):
        raise RowError(f"{what} is an empty answer. Fill it in, or remove it.")


def says_something(message: Message) -> bool:
    return bool(message["content"].strip() or message.get("tool_calls"))


def _message(item: object, what: str) -> Message:
    item = parse_cell(item, what)
    if not isinstance(item, dict):
        raise RowError(f"{what} is not an object. Give it `role` and `content`.")
    # Parquet gives every message the keys of all others, as nulls.
    given = {key: value for key, value in item.items() if value is not None}
    fields = {_KEYS.get(key.strip().lower(), key): value for key, value in given.items()}
    if len(fields) < len(given):
        raise RowError(f"{what} has the same key in two spellings. Remove one of the two.")
    role = as_text(fields.pop("role", None), f"the role of {what}").strip().lower()
    if not role or not fields.keys() & {"content", "tool_calls"}:
        raise RowError(f"{what} lacks `role` or `content`. Give it both.")
    content = fields.pop("content", None)
    if role == "function_call":
        return _tool_calls(content, what)
    if isinstance(content, list):
        if not all(isinstance(part, dict) and part.get("type") == "text" for part in content):
            raise RowError(f"{what} has a part that is not text. Give text alone.")
        content = "".join(as_text(part.get("text"), what) for part in content)
    return {"role": _ROLES.get(role, role), "content": as_text(content, what), **as_structure(fields, what)}


def _tool_calls(content: object, what: str) -> Message:
    """ShareGPT writes a call, or a list of calls, as JSON text."""
    calls = parse_cell(content, what)
    calls = calls if isinstance(calls, list) else [calls]
    if not all(isinstance(call, dict) and "name" in call for call in calls):
        raise RowError(f"{what} is no function call. Give it `name` and `arguments`.")
    typed = [{"type": "function", "function": as_structure(call, what)} for call in calls]
    return {"role": "assistant", "content": "", "tool_calls": typed}
