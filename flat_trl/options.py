"""What the command lines share: TRL's parser, and the options that say how a model is asked."""

import difflib
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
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

    # The usual usage line, which argparse repeats above each error, lists some 200 flags.
    parser = TrlParser(tuple(groups), prog=prog, description=description, usage="%(prog)s [--config FILE] [OPTION ...]")
    parser.set_defaults(**defaults)
    words = list(sys.argv[1:] if argv is None else argv)
    words = [part for word in words for part in (word.split("=", 1) if word.startswith("--config=") else [word])]
    try:
        *parsed, from_file, from_line = parser.parse_args_and_config(
            words, return_remaining_strings=True, separate_remaining_strings=True
        )
    except InputError:
        raise
    except IndexError:
        raise InputError("--config needs the name of a YAML file.") from None
    except (OSError, ValueError, TypeError, AttributeError, ImportError, yaml.YAMLError) as error:
        raise InputError(f"The options cannot be read: {error}") from error
    if unknown := from_file[::2] + from_line:
        names = [f"--{flag.name}" for group in groups for flag in fields(group)]
        near = difflib.get_close_matches(unknown[0].partition("=")[0], names, n=1, cutoff=0.75)
        cure = f"Did you mean {near[0]}?" if near else "See --help."
        raise InputError(f"Unknown option {unknown[0]}{' in the --config file' * bool(from_file)}. {cure}")
    _check_numbers(groups, parsed)
    return tuple(parsed)


def _check_numbers(groups: Sequence[type], parsed: Sequence[Any]) -> None:
    """argparse converts only text, so a list or a fraction from a YAML file would pass as any number."""
    kinds: dict[Any, Any] = {int: int, float: int | float}
    for group, values in zip(groups, parsed, strict=True):
        for flag in fields(group):
            if flag.type in kinds and not isinstance(getattr(values, flag.name), kinds[flag.type] | None):
                whole = "whole " * (flag.type is int)
                raise InputError(f"`{flag.name}` must be a {whole}number. Correct it in the --config file.")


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
