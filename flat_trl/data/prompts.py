"""Puts a question and its answer into the form that a model expects. Training and evaluation both use it."""

from dataclasses import dataclass
from typing import Any

from ..errors import InputError

PLAIN = "Question: {q}\nAnswer: {a}"
CHAT = "chat"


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

    def resolve(self, tokenizer: Any) -> "PromptFormat":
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

    def _opening(self) -> str:
        return (self.pattern or PLAIN).removesuffix("{a}")
