"""Puts a question and its answer into the form that a model expects. Training and evaluation both use it."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..errors import InputError, name_rows
from .conversations import as_text, message_text, thoughts_in

if TYPE_CHECKING:
    from datasets import Dataset
    from transformers import PreTrainedTokenizerBase

PLAIN = "Question: {q}\nAnswer: {a}"
CHAT = "chat"
AS_GIVEN = "{q}{a}"

_ANSWERS = ("chosen", "rejected", "completion")
_SENTENCE_ENDS = tuple("?.!\uff1f\u3002")


def are_bare(rows: Iterable[Mapping[str, Any]]) -> bool:
    """Whether these are questions and answers in no format, so that as one text they would read "Who?Ann Roe"."""
    asked = sentences = 0
    for row in (row for row in rows if not row.get("document")):
        prompt, answer = row.get("prompt"), row.get("rejected", row.get("completion"))
        if not (isinstance(prompt, str) and isinstance(answer, str) and prompt[-1:].strip() and answer[:1].strip()):
            return False
        asked, sentences = asked + 1, sentences + prompt.endswith(_SENTENCE_ENDS)
    return 2 * sentences >= asked > 0


@dataclass(frozen=True)
class PromptFormat:
    """How questions are asked.

    Attributes:
        pattern: Text with one `{q}` that ends in `{a}`, or `"chat"` for the tokenizer's chat template. By default the
            chat template if there is one, and otherwise `Question: {q}\\nAnswer: {a}`.
        system_prompt: A system message, for a chat template.
        chat_template_kwargs: Variables for a chat template, such as `date_string`.
    """

    pattern: str | None = None
    system_prompt: str | None = None
    chat_template_kwargs: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        pattern = self.pattern
        if pattern is None or pattern == CHAT:
            return
        if not (pattern.count("{q}") == pattern.count("{a}") == 1 and pattern.endswith("{a}")):
            raise InputError(
                f"The prompt format {pattern!r} must be {CHAT!r}, or hold one {{q}} and end in {{a}}, like {PLAIN!r}."
            )

    def resolve(self, tokenizer: "PreTrainedTokenizerBase") -> "PromptFormat":
        """Settle the default for this tokenizer, and check that the options fit it."""
        pattern = self.pattern or (CHAT if tokenizer.chat_template else PLAIN)
        if pattern == CHAT and not tokenizer.chat_template:
            raise InputError(f"The tokenizer has no chat template. Give a prompt format such as {PLAIN!r}.")
        if pattern != CHAT and (self.system_prompt or self.chat_template_kwargs):
            raise InputError(
                "`system_prompt` and `chat_template_kwargs` need a chat template. Write them into the prompt format."
            )
        return PromptFormat(pattern, self.system_prompt, self.chat_template_kwargs)

    def question(self, text: str) -> dict[str, Any]:
        """The columns of a TRL row that ask `text`."""
        if self.pattern != CHAT:
            return {"prompt": self._opening().rstrip(" ").replace("{q}", text)}
        system = [{"role": "system", "content": self.system_prompt}] if self.system_prompt else []
        options = {"chat_template_kwargs": self.chat_template_kwargs} if self.chat_template_kwargs else {}
        return {"prompt": [*system, {"role": "user", "content": text}], **options}

    def answer(self, text: str) -> str | list[dict[str, Any]]:
        """The response that answers with `text`."""
        if self.pattern == CHAT:
            return [{"role": "assistant", "content": text}]
        # Most tokenizers join a space to the word after it, so a space before the answer goes with the answer.
        opening = self._opening()
        return opening[len(opening.rstrip(" ")) :] + text

    def rows(self, dataset: "Dataset", tokenizer: "PreTrainedTokenizerBase", source: str = "The data set") -> "Dataset":
        """Turn rows as they were typed into rows for a trainer. `source` names them in messages.

        `prompt` and whichever of `chosen`, `rejected` and `completion` exist are formatted; other columns are kept.
        Rows marked `document` stay raw text. The result is all messages or all text.
        """
        from .storing import dataset_of
        from .tokenization import Encoder

        form = self.resolve(tokenizer)
        encoder = Encoder(tokenizer)
        raw = dataset.to_list()
        answers = [column for column in _ANSWERS if column in dataset.column_names]
        form._warn_if_formatted(raw, encoder.tokenizer, source)
        if form.pattern == CHAT:
            form._warn_of_dropped_thoughts(raw, encoder.tokenizer, source)
        # A column cannot hold both text and messages, so beside documents the chats are written out.
        write_out = form.pattern == CHAT and any(row.get("document") for row in raw)
        # Nothing predicts the first token of a text, so it would go untrained.
        start = "" if encoder.prompt({"prompt": ""}) else encoder.tokenizer.bos_token or encoder.tokenizer.eos_token

        rows = []
        for number, row in enumerate(raw):
            given = [column for column in answers if row[column] is not None]
            try:
                if row.get("document"):  # beside chats, it is stored as messages
                    row = row | {
                        key: message_text(row[key][0]) for key in ("prompt", *given) if isinstance(row[key], list)
                    }
                else:
                    row = form._chat_row(row, given) if form.pattern == CHAT else form._text_row(row, given)
                    row = as_text(row, given, encoder.tokenizer) if write_out else row
            except InputError as error:
                raise InputError(f"{name_rows(source, [number])}: {error}") from error
            rows.append({**row, "prompt": row["prompt"] or start})
        return dataset_of(rows)

    def _chat_row(self, row: dict[str, Any], answers: list[str]) -> dict[str, Any]:
        prompt = row["prompt"]
        if isinstance(prompt, str):
            prompt = self.question(prompt)["prompt"]
        elif self.system_prompt and all(message["role"] != "system" for message in prompt):
            prompt = [{"role": "system", "content": self.system_prompt}, *prompt]
        row = {**row, "prompt": prompt, **{key: self.answer(row[key]) for key in answers if isinstance(row[key], str)}}
        if self.chat_template_kwargs:
            own = {key: value for key, value in (row.get("chat_template_kwargs") or {}).items() if value is not None}
            row["chat_template_kwargs"] = {**self.chat_template_kwargs, **own}
        return row

    def _text_row(self, row: dict[str, Any], answers: list[str]) -> dict[str, Any]:
        prompt = row["prompt"]
        prompt = self.question(prompt)["prompt"] if isinstance(prompt, str) else self._transcript(prompt)
        return {**row, "prompt": prompt, **{key: self._text_answer(row[key]) for key in answers}}

    def _text_answer(self, answer: str | list[dict[str, Any]]) -> str:
        text = answer if isinstance(answer, str) else "\n".join(map(message_text, answer))
        gap = str(self.answer(""))
        return gap + (text.lstrip(" ") if gap else text)  # TRL's plain rows bring their own space

    def _transcript(self, messages: list[dict[str, Any]]) -> str:
        """A conversation in this pattern, one exchange after another, with a system message on a line of its own."""
        text, asked = "", False
        for message in messages:
            content = message_text(message)
            role = message["role"]
            if role == "assistant" and asked:
                text += self._text_answer(content)
            else:
                turn = self.question(content)["prompt"] if role == "user" else content
                text = f"{text}\n{turn}" if text else turn
            asked = role == "user"
        return text

    def _warn_if_formatted(self, rows: list[dict[str, Any]], tokenizer: "PreTrainedTokenizerBase", source: str) -> None:
        pattern = PLAIN if self.pattern in (None, CHAT) else str(self.pattern)
        before, after = (part.strip() for part in pattern.removesuffix("{a}").split("{q}"))
        if not (before or after):
            return
        markers = [*tokenizer.all_special_tokens, "[INST]", "<|im_start|>", "<|user|>"]

        def formatted(prompt: str) -> bool:
            framed = (before and prompt.startswith(before)) or (after and prompt.endswith(after))
            return bool(framed) or any(marker in prompt for marker in markers)

        asked = ((n, row["prompt"]) for n, row in enumerate(rows) if not row.get("document"))
        if found := [n for n, prompt in asked if isinstance(prompt, str) and formatted(prompt.strip())]:
            warnings.warn(
                f"{name_rows(source, found)}: the prompt looks formatted already, and is formatted again. To use "
                "prompts as they are, give the prompt format '{q}{a}'.",
                stacklevel=3,
            )

    def _warn_of_dropped_thoughts(
        self, rows: list[dict[str, Any]], tokenizer: "PreTrainedTokenizerBase", source: str
    ) -> None:
        def drops(row: dict[str, Any]) -> bool:
            thoughts = [] if row.get("document") else thoughts_in(row.get("rejected"))
            if not thoughts:
                return False
            with suppress(InputError):  # which is raised later, with the row's number
                written = as_text(self._chat_row(row, ["rejected"]), ["rejected"], tokenizer)["rejected"]
                return any(thought not in written for thought in thoughts)
            return False

        if found := [n for n, row in enumerate(rows) if drops(row)]:
            warnings.warn(
                f"{name_rows(source, found)}: the chat template leaves out the answer's thought, so that is not "
                "unlearned. Add what the thought gives away as rows of their own.",
                stacklevel=3,
            )

    def _opening(self) -> str:
        return (self.pattern or PLAIN).removesuffix("{a}")
