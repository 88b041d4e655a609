"""Writes chat messages as plain text."""

import json
import re
from typing import TYPE_CHECKING, Any

from ..errors import InputError

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

THINKING = re.compile(r"[<\[]/?[\w:]*think[>\]]|enable_thinking|<\|channel", re.I)  # in a template or a reply

_THOUGHT = re.compile(r"(?:\s*<think>)?(.*?)</think>", re.DOTALL)
_THOUGHT_KEYS = ("reasoning_content", "reasoning", "thinking")


def message_text(message: dict[str, Any]) -> str:
    """What a message says. Raises `InputError` for what only a chat template can write."""
    content = message.get("content")
    if isinstance(content, list) and all(part.get("type") == "text" for part in content):
        content = "".join(part["text"] for part in content)
    if message.get("tool_calls") or message["role"] == "tool" or not isinstance(content, str):
        raise InputError("only a chat template can write a tool's turn or an image. Use one, or remove that message.")
    return content


def can_think(tokenizer: "PreTrainedTokenizerBase") -> bool:
    return bool(THINKING.search(str(tokenizer.chat_template)))


def thoughts_in(answer: str | list[dict[str, Any]] | None) -> list[str]:
    """An answer's thoughts: those in `<think>` tags, and those under a key of their own."""
    messages = answer if isinstance(answer, list) else [{"content": answer}]
    tagged = (_THOUGHT.match(own) for message in messages if isinstance(own := message.get("content"), str))
    thoughts = [found[1] for found in tagged if found] + [own.get(key) for own in messages for key in _THOUGHT_KEYS]
    return [thought.strip() for thought in thoughts if isinstance(thought, str) and thought.strip()]


def as_text(row: dict[str, Any], answers: list[str], tokenizer: "PreTrainedTokenizerBase") -> dict[str, Any]:
    """A conversational row as the text that the chat template makes of it. `answers` names the answers' columns."""
    row = dict(row)
    tools = row.pop("tools", None)
    variables = row.pop("chat_template_kwargs", None) or {}

    def write(messages: list[dict[str, Any]], **options: Any) -> str:
        try:
            options["tools"] = (json.loads(tools) if isinstance(tools, str) else tools) or None
            return tokenizer.apply_chat_template(messages, tokenize=False, **{**options, **variables})
        except Exception as error:  # chat templates raise whatever they like
            raise InputError(f"the chat template refuses it: {error}") from error

    wholes = {column: write(row["prompt"] + row[column]) for column in answers}
    prompt = write(row["prompt"], add_generation_prompt=True)
    while not all(whole.startswith(prompt) for whole in wholes.values()):
        prompt = prompt[:-1]  # some templates open a thought that a finished turn lacks
    for column, whole in wholes.items():
        # A line break after the end token would earn the answer a second one.
        ended = whole.rstrip().endswith(tokenizer.eos_token)
        row[column] = (whole.rstrip() if ended else whole)[len(prompt) :]
    return {**row, "prompt": prompt}
