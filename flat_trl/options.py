"""What the command lines share: TRL's parser, and the options that say how a model is asked."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import yaml

from .data.prompts import PromptFormat
from .errors import InputError


def option(default: Any, text: str) -> Any:
    """A dataclass field that is a flag, with its help."""
    return field(default=default, metadata={"help": text})


def parse(
    groups: Sequence[type], argv: Sequence[str] | None, description: str, prog: str | None = None, **defaults: Any
) -> tuple[Any, ...]:
    """Read the command line and any `--config` file into one instance of each dataclass in `groups`."""
    from trl import TrlParser

    parser = TrlParser(tuple(groups), prog=prog, description=description)
    parser.set_defaults(**defaults)
    try:
        return tuple(parser.parse_args_and_config(argv))
    except InputError:
        raise
    except IndexError:
        raise InputError("--config needs the name of a YAML file.") from None
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"The options cannot be read: {error}") from error


@dataclass
class PromptOptions:
    """The flags behind a `PromptFormat`."""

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
