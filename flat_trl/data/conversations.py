"""Writes chat messages with a chat template, and reads their text."""

import json
import re
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypeVar

from ..errors import InputError
from .texts import common_length

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

Messages = list[dict[str, Any]]
Written = TypeVar("Written", str, list[int])

THINKING = re.compile(r"[<\[]/?[\w:]*think[>\]]|enable_thinking|<\|channel", re.I)  # in a template or a reply

_THOUGHT = re.compile(r"(?:\s*<think>)?(.*?)</think>", re.DOTALL)
_TODAY = re.compile(r"""strftime_now\(\s*(['"])(.*?)\1\s*\)""")
_DATE = datetime(2024, 7, 26)  # that of Llama 3.1's template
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


def pinned_date(owner: Any) -> dict[str, str]:
    """The option that puts a fixed date for today's in a chat template, so that a run can be repeated."""
    if not (isinstance(template := owner.chat_template, str) and _TODAY.search(template)):
        return {}
    return {"chat_template": _TODAY.sub(lambda call: repr(_DATE.strftime(call[2])), template)}


def parted(
    write: Callable[[Messages, bool], Written], prompt: Messages, responses: Sequence[Messages]
) -> tuple[Written, list[Written], bool]:
    """The prompt and each response, as text or as tokens, and whether the prompt lost its end to the responses.

    A template may write earlier turns differently once an answer follows: Mistral's then drops the system prompt. So
    each response is taken from where the prompt's last message ends, and goes on from the prompt as it is asked.

    Args:
        write: Applies the chat template, with or without the generation prompt.
    """
    asked = write(prompt, True)
    wholes: list[Written] = [write(prompt + response, False) for response in responses]
    if prompt and common_length([asked, *wholes]) < len(asked):
        other = [*prompt[:-1], {**prompt[-1], "content": "\u00a7"}]

        def end(text: Written, unlike: Written) -> int:
            return len(text) - common_length([text[::-1], unlike[::-1]])

        if common_length([asked, *wholes]) < (start := end(asked, write(other, True))):
            ends = (end(whole, write(other + own, False)) for whole, own in zip(wholes, responses, strict=True))
            wholes = [asked[:start] + whole[at:] for whole, at in zip(wholes, ends, strict=True)]
    split = common_length([asked, *wholes])  # some templates open a thought that a finished turn lacks
    return asked[:split], [whole[split:] for whole in wholes], split < len(asked)


def as_text(row: dict[str, Any], answers: list[str], tokenizer: "PreTrainedTokenizerBase") -> dict[str, Any]:
    """A conversational row as the text that the chat template makes of it. `answers` names the answers' columns."""
    row = dict(row)
    tools = row.pop("tools", None)
    variables = row.pop("chat_template_kwargs", None) or {}

    def write(messages: Messages, asks: bool) -> str:
        try:
            options = {"tools": (json.loads(tools) if isinstance(tools, str) else tools) or None, **variables}
            options = {**pinned_date(tokenizer), **options, "add_generation_prompt": asks}
            return tokenizer.apply_chat_template(messages, tokenize=False, **options)
        except Exception as error:  # chat templates raise whatever they like
            raise InputError(f"the chat template refuses it: {error}") from error

    prompt, written, _ = parted(write, row["prompt"], [row[column] for column in answers])
    for column, text in zip(answers, written, strict=True):
        # A line break after the end token would earn the answer a second one.
        row[column] = text.rstrip() if text.rstrip().endswith(tokenizer.eos_token) else text
    return {**row, "prompt": prompt}
