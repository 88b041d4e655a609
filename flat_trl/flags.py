"""Fills dataclasses of options from a command line, a YAML file or keywords."""

import argparse
import difflib
import os
import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import field, fields
from pathlib import Path
from typing import Any

import yaml

from . import __version__
from .errors import InputError

_NAMES_DATA = re.compile(r"forget|retain|holdout|sheet|dataset_(split|config)|\w+_column")


class _Store(argparse.Action):
    """Stores a flag's value. argparse's own action drops an earlier value without a word."""

    is_given = False

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        earlier = getattr(namespace, self.dest)
        if self.is_given and earlier != values:
            _repeated(self.dest, f"--{self.dest} is given twice, as {earlier} and as {values}")
        self.is_given = True
        setattr(namespace, self.dest, values)


def _repeated(name: str, fault: str) -> None:
    if _NAMES_DATA.fullmatch(name):
        raise InputError(f"{fault}. Give it once. For several files, give their folder, or a pattern such as '*.csv'.")
    warnings.warn(f"{fault}. The last one counts.", stacklevel=2)


def option(default: object, text: str, alias: str | None = None) -> Any:
    """A dataclass field that is a flag, with its help. `alias` is a second name on the command line."""
    return field(default=default, metadata={"help": text, **({"aliases": [alias]} if alias else {})})


def choose(prog: str, description: str, kind: str, choices: Mapping[str, str], argv: Sequence[str]) -> str:
    """The subcommand that `argv` begins with. `choices` has their summaries, and the help calls one a `kind`."""
    parser = argparse.ArgumentParser(prog=prog, description=description, epilog=f"See `{prog} {kind} --help`.")
    parser.add_argument("--version", action="version", version=f"flat-trl {__version__}")
    subcommands = parser.add_subparsers(dest="choice", required=True, metavar=kind)
    for name, summary in choices.items():
        subcommands.add_parser(name, help=summary)
    return parser.parse_args(argv[:1] or ["--help"]).choice


def from_keywords(groups: Sequence[type], keywords: Mapping[str, object], prog: str) -> tuple[Any, ...]:
    """One instance of each dataclass in `groups`, from the flags' names and values."""
    values = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in keywords.items()}
    names = [{flag.name for flag in fields(group) if flag.init} for group in groups]
    if unknown := sorted(set(values).difference(*names)):
        raise InputError(f"Unknown options: {', '.join(unknown)}. See `{prog} --help-all`.")
    return tuple(
        group(**{name: values[name] for name in own & set(values)}) for group, own in zip(groups, names, strict=True)
    )


def parse(
    groups: Sequence[type], argv: Sequence[str] | None, description: str, prog: str | None = None, **defaults: Any
) -> tuple[Any, ...]:
    """Read the command line and any `--config` file into one instance of each dataclass in `groups`."""
    from trl import TrlParser

    class Parser(TrlParser):
        def add_argument(self, *names: str, **settings: Any) -> argparse.Action:
            return super().add_argument(*names, **{"action": _Store, **settings})

    # The usual usage line, which argparse repeats above each error, lists some 200 flags.
    parser = Parser(tuple(groups), prog=prog, description=description, usage="%(prog)s [--config FILE] [OPTION ...]")
    parser.set_defaults(**defaults)
    words = list(sys.argv[1:] if argv is None else argv)
    words = [part for word in words for part in (word.split("=", 1) if word.startswith("--config=") else [word])]
    words = ["--help" if word == "--help-all" else word for word in words]
    try:
        _check_config_file(words)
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
        hint = f"Did you mean {near[0]}?" if near else "See --help-all."
        place = " in the --config file" if from_file else ""
        raise InputError(f"Unknown option {unknown[0]}{place}. {hint}")
    _check_numbers(groups, parsed)
    return tuple(parsed)


def _check_config_file(words: Sequence[str]) -> None:
    """Refuse a repeated key, of which YAML keeps only the last, and say which data the command line replaces."""
    if "--config" not in words:
        return
    if words.count("--config") > 1:
        raise InputError("--config is given twice. Put all the options in one file.")
    path = Path(words[words.index("--config") + 1])
    document = yaml.compose(path.read_bytes())
    keys = [key for key, _ in document.value] if isinstance(document, yaml.MappingNode) else []
    flags = {word.partition("=")[0][2:].replace("-", "_") for word in words if word.startswith("--")}
    for number, key in enumerate(keys):
        if key.value in (earlier.value for earlier in keys[:number]):
            raise InputError(f"{path}, line {key.start_mark.line + 1}: `{key.value}` is given twice. Give it once.")
        if key.value in flags and (key.value == "forget_name" or _NAMES_DATA.fullmatch(key.value)):
            warnings.warn(f"--{key.value} replaces the `{key.value}` of {path}, which is not used.", stacklevel=2)


def _check_numbers(groups: Sequence[type], parsed: Sequence[Any]) -> None:
    """argparse converts only text, so a list or a fraction from a YAML file would pass as any number."""
    kinds: dict[Any, Any] = {int: int, float: int | float}
    for group, values in zip(groups, parsed, strict=True):
        for flag in fields(group):
            if flag.type in kinds and not isinstance(getattr(values, flag.name), kinds[flag.type] | None):
                kind = "whole number" if flag.type is int else "number"
                raise InputError(f"`{flag.name}` must be a {kind}. Correct it in the --config file.")
