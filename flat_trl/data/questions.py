"""Reads the question in a trainer's row, and asks another in the same way."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from .conversations import message_text

Row = Mapping[str, Any]

# What a prompt format puts around a question: a label that starts a line, a tag, or a line break.
_LABEL = r"(?:^|\n)[#\s]*\w+(?: \w+)?:[ \n]*"
_FRAME = re.compile(rf"({_LABEL}|\s*(?:<[^<>\s]+>|\[/?[A-Z_]+\])\s*|\n)")


def _parts(prompt: str) -> list[str]:
    """Text and frame in turn. In a prompt that opens and ends with a label, tags and line breaks are the text's own."""
    parts = re.split(f"({_LABEL})", prompt)
    return parts if len(parts) > 3 and not (parts[0] or parts[-1]) else _FRAME.split(prompt)


class Asker:
    """Knows the format of some rows. In plain text, the question is the longest part that not all prompts share."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows = rows
        parts = [
            set(_parts(row["prompt"])) for row in rows if isinstance(row["prompt"], str) and not row.get("document")
        ]
        self._shared = set.intersection(*parts) if parts else set()

    def is_passage(self, row: Row) -> bool:
        """Whether the row's answer goes on from its prompt, as in a document, and answers nothing."""
        if row.get("document") is not None or not isinstance(row["prompt"], str):
            return bool(row.get("document"))
        return not row["prompt"].rstrip().endswith((*"?.!:>]\uff1f\u3002", "assistant"))

    def question(self, row: Row) -> str:
        prompt = row["prompt"]
        if not isinstance(prompt, str):
            return message_text(prompt[_last_user_turn(prompt)])
        return prompt if self.is_passage(row) else self._split(prompt)[1]

    def ask(self, row: Row, question: str) -> dict[str, Any]:
        """`row` with another question."""
        prompt = row["prompt"]
        if not isinstance(prompt, str):
            turn = _last_user_turn(prompt)
            return {**row, "prompt": [*prompt[:turn], {**prompt[turn], "content": question}, *prompt[turn + 1 :]]}
        before, _, after = ("", "", "") if self.is_passage(row) else self._split(prompt)
        return {**row, "prompt": before + question + after}

    def after_turn(self, row: Row, question: str, answer: str) -> dict[str, Any]:
        """`row` with another exchange before its question."""
        prompt = row["prompt"]
        if isinstance(prompt, str):
            return {**row, "prompt": f"{self.ask(row, question)['prompt']}{self.answer(row, answer)}\n{prompt}"}
        turn = _last_user_turn(prompt)
        exchange = [{"role": "user", "content": question}, *self.answer(row, answer)]
        return {**row, "prompt": [*prompt[:turn], *exchange, *prompt[turn:]]}

    def next_turn(self) -> str:
        """How a question opens in the rows' plain-text format, such as "Question:". Chats and passages have none."""
        for row in self._rows:
            if isinstance(row["prompt"], str) and not self.is_passage(row):
                before = row["prompt"].rpartition(self.question(row) or "\n")[0]
                return before.strip().rpartition("\n")[2]
        return ""

    @staticmethod
    def answer(row: Row, text: str) -> Any:
        """`text` in the form of the row's own answer."""
        if not isinstance(row["rejected"], str):
            return [{"role": "assistant", "content": text}]
        return f" {text}" if row["rejected"].startswith(" ") else text

    def _split(self, prompt: str) -> tuple[str, str, str]:
        parts = _parts(prompt)
        at = max(range(0, len(parts), 2), key=lambda n: (parts[n] not in self._shared, "?" in parts[n], len(parts[n])))
        return "".join(parts[:at]), parts[at], "".join(parts[at + 1 :])


def raw_questions(rows: Sequence[Row]) -> list[str]:
    """The question of each row as it was read from a file: of a chat, only the user's last turn."""
    prompts = (row["prompt"] for row in rows)
    return [own if isinstance(own, str) else message_text(own[_last_user_turn(own)]) for own in prompts]


def _last_user_turn(messages: Sequence[Mapping[str, Any]]) -> int:
    return max((n for n, message in enumerate(messages) if message["role"] == "user"), default=len(messages) - 1)
