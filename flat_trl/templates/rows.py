"""Splits a row into the question, which a language model may see, and the text to forget, which it may not."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

_NOT_TEXT = ("role", "type", "id", "tool_call_id")


class Target(NamedTuple):
    question: str  # empty where the row has none
    answer: str


def target_of(row: Mapping[str, Any]) -> Target:
    """The last thing that the user asked, and all that the model is to forget."""
    prompt = row["prompt"]
    answer = _text(row["rejected"])
    # The passage before a piece, and a question that was made from a name, a record or a document, are secret too.
    if any(row.get(mark) for mark in ("document", "forget_name", "private_question")):
        return Target("", f"{_text(prompt)} {answer}")
    if not isinstance(prompt, list):
        return Target(_text(prompt), answer)
    messages = [message for message in prompt if isinstance(message, dict)]
    asked = [message for message in messages if message.get("role") == "user"]
    said = [message for message in messages if message.get("role") not in ("user", "system", "developer")]
    return Target(_text(asked[-1].get("content")) if asked else "", _text([said, answer]))


def templates_of(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """The different texts that the rows are to be answered with."""
    said = (row["chosen"] if isinstance(row["chosen"], str) else row["chosen"][-1].get("content") for row in rows)
    return sorted(set(map(_text, said)) - {""})


def in_form_of(answer: str | list[Any], template: str) -> str | list[dict[str, str]]:
    if isinstance(answer, str):
        return answer[: len(answer) - len(answer.lstrip())] + template  # the same gap after the prompt
    return [{"role": "assistant", "content": template}]


def _text(value: object) -> str:
    return "\n".join(_strings(value)).strip()


def _strings(value: object) -> Iterator[str]:
    """All the text in messages, with their parts, reasoning and tool calls."""
    if isinstance(value, dict):
        value = [item for key, item in value.items() if key not in _NOT_TEXT]
    if isinstance(value, list):
        for item in value:
            yield from _strings(item)
    elif value is not None:
        yield str(value)
