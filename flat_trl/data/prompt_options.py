"""The flags that say how a model is asked."""

from dataclasses import dataclass
from typing import Any

import yaml

from ..errors import InputError
from ..flags import option
from .prompts import PromptFormat


@dataclass
class PromptOptions:
    """How the model is asked."""

    prompt_format: str | None = option(
        None,
        r"Text with {q} that ends in {a}, where \n is a line break; or 'chat'. By default the chat template if there "
        r"is one, else 'Question: {q}\nAnswer: {a}'.",
    )
    system_prompt: str | None = option(None, "A system message, for a chat template.")
    chat_template_kwargs: dict[str, Any] | str | None = option(None, "Variables for a chat template, as JSON.")

    def __post_init__(self) -> None:
        if self.prompt_format:
            self.prompt_format = self.prompt_format.replace(r"\n", "\n")  # a shell leaves it as two characters
        if isinstance(self.chat_template_kwargs, str):
            self.chat_template_kwargs = yaml.safe_load(self.chat_template_kwargs)
        if not isinstance(self.chat_template_kwargs, dict | None):
            raise InputError('--chat_template_kwargs must be a JSON object, such as {"date_string": "10 Apr 2025"}.')

    def form(self) -> PromptFormat:
        variables: Any = self.chat_template_kwargs
        return PromptFormat(self.prompt_format, self.system_prompt, variables)
