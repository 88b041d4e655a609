"""Finds what is wrong with a preference row, before it is tokenized."""

import json
from collections.abc import Collection, Mapping
from typing import Any

from ..errors import InputError

MAX_ROW_CHARACTERS = 1_000_000  # checked before tokenizing, which takes hundreds of bytes for each character

_RESPONSES = ("chosen", "rejected")
_NO_IMAGES = "FLATTrainer does not support image data yet. Give it text alone"


def check_columns(source: str, columns: Collection[str]) -> None:
    """Refuse a data set that has images, or lacks one of the two responses."""
    for column in ("image", "images"):
        if column in columns:
            raise InputError(f"{source} has the column `{column}`. {_NO_IMAGES}, without that column.")
    for column in _RESPONSES:
        if column not in columns:
            raise InputError(
                f"{source} has no `{column}` column, from row 0 on. Its columns are: {', '.join(columns)}. Each row "
                "needs `prompt`, `rejected` (the answer to forget) and `chosen` (a template to say instead, which "
                "`flat_trl.templates.add_templates` can add)."
            )


def find_problem(row: Mapping[str, Any], eos_token: str, answer_name: str) -> str | None:
    """Say what is wrong with a row and how to mend it, or return `None`.

    The prompt may be implicit. `answer_name` is what the user's data calls the column `rejected`.
    """
    names = {"prompt": "prompt", "chosen": "chosen", "rejected": answer_name}
    columns = ("prompt", *_RESPONSES) if "prompt" in row else _RESPONSES
    for column in columns:
        if problem := _content_problem(row.get(column)):
            return f"`{names[column]}` {problem}"
    if sum(len(str(row[column])) for column in columns) > MAX_ROW_CHARACTERS:
        return f"the row is longer than the limit of {MAX_ROW_CHARACTERS:,} characters. Split it."
    if len({isinstance(row[column], str) for column in columns}) > 1:
        return (
            "text and lists of messages are mixed. Use one form in all columns; if `chosen` and `rejected` hold "
            "whole conversations, remove the `prompt` column."
        )
    if row.get("prompt") == []:
        return "`prompt` has no messages. Add the user's message."
    for column in _RESPONSES:
        if _is_empty(row[column], eos_token):
            return f"`{names[column]}` is an empty answer. Fill it in, or remove the row."
        if isinstance(row[column], list) and (role := row[column][-1]["role"]) in ("user", "system"):
            return f"`{names[column]}` ends in a message in the role {role!r}. Give an answer the role 'assistant'."
    if row["chosen"] == row["rejected"]:
        return "`chosen` equals `rejected`, so nothing would be forgotten. Put a template answer in `chosen`."
    if isinstance(row.get("tools"), str):
        try:
            json.loads(row["tools"])
        except ValueError:
            return "`tools` is not valid JSON. Give a list of tool schemas, or null."
    return None


def _content_problem(content: object) -> str | None:
    if content is None:
        return "is null or missing. Fill it in, or remove the row."
    if isinstance(content, str):
        return None
    if not isinstance(content, list) or not all(isinstance(m, dict) and m.get("role") for m in content):
        return "is neither text nor a list of messages with `role` and `content`. Convert it to one of those."
    for message in content:
        parts = message.get("content")
        if parts is None and not message.get("tool_calls"):
            return "has a message whose `content` is null. Fill it in, or remove the message."
        if isinstance(parts, list) and any(not isinstance(p, dict) or p.get("type") != "text" for p in parts):
            return f"has a message part that is not text. {_NO_IMAGES}."
    return None


def _is_empty(response: str | list[dict[str, Any]], eos_token: str) -> bool:
    if isinstance(response, str):
        return not response.removesuffix(eos_token).strip()
    if not response:
        return True
    last = response[-1]  # with an implicit prompt, the earlier messages are the prompt
    content = last.get("content") or ""
    text = "".join(part.get("text") or "" for part in content) if isinstance(content, list) else str(content)
    return not text.strip() and not last.get("tool_calls")
