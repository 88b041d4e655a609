"""A command's `--help`, made from its options. It imports no torch, as TRL's parser would, and so answers at once."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from ..auditing.options import AuditOptions
from ..comparison.options import CompareOptions
from ..data.file_options import FileOptions
from ..discovery.options import DiscoverOptions, RequestOptions
from ..evaluation.options import RunOptions
from ..evaluation.task_options import TASK_OPTIONS
from ..templates.options import TemplateOptions
from ..unlearning.fields import UnlearnOptions

_STATUS = "The exit status is 0 for a pass, 3 for a leak or damage, and 4 if inconclusive."
_TRAINING = (
    "Each field of FLATConfig and of TRL's ModelConfig is an option too, such as --method, --preset, --seed, --dtype, "
    "--use_peft and --load_in_4bit."
)
_ONLY_NAMED = (FileOptions, TemplateOptions)


@dataclass
class _Page:
    usage: str
    text: str
    groups: Sequence[type] = ()


_PAGES = {
    "unlearn": _Page(
        "--model_name_or_path MODEL (--forget FILE | --forget_name NAME) --output_dir OUT",
        f"The model is saved whatever the verdict, and --push_to_hub uploads it after a pass. {_STATUS} {_TRAINING}",
        [RequestOptions, UnlearnOptions],
    ),
    "replay": _Page(
        "--model_name_or_path MODEL --ledger FILE --output_dir OUT",
        "The options and the exit status are those of `flat-trl unlearn`. By default the model is asked in the "
        "ledger's prompt format.",
    ),
    "audit": _Page(
        "--model_name_or_path MODEL --original MODEL (--forget FILE | --ledger FILE)", _STATUS, [AuditOptions]
    ),
    "discover": _Page(
        "--model_name_or_path MODEL (--forget FILE | --forget_name NAME) [OUT.jsonl]",
        "It changes no model. OUT.jsonl gets the rows, and so holds the text to forget.",
        [RequestOptions, DiscoverOptions],
    ),
}
for _task, _options in TASK_OPTIONS.items():
    _PAGES[f"evaluate {_task}"] = _Page("--model_name_or_path MODEL", "", [_options, RunOptions])
    _PAGES[f"compare {_task}"] = _Page(
        "[--model_name_or_path MODEL] [--output_dir OUT]",
        f"The same command continues an interrupted run. {_TRAINING}",
        [_options, CompareOptions],
    )


def help_page(argv: Sequence[str], summary: str) -> str | None:
    """That of the command, or the command and task, with which `argv` begins. Some commands write their own."""
    if (name := next((own for own in (" ".join(argv[:2]), argv[0]) if own in _PAGES), None)) is None:
        return None
    page = _PAGES[name]
    parser = argparse.ArgumentParser(
        usage=f"flat-trl {name} [OPTION ...]\n         {page.usage}",
        description=f"{summary} {page.text}",
        epilog="--config FILE reads options from YAML, and --help-all describes them all.",
        formatter_class=partial(argparse.HelpFormatter, width=100, max_help_position=34),
        add_help=False,
    )
    flags = {flag.name: flag for group in page.groups for flag in fields(group)}
    for group in page.groups:
        for part in group.__mro__:
            names = [own for own in vars(part).get("__annotations__", ()) if own in flags]
            title = str(part.__doc__).rstrip(".")
            if part in _ONLY_NAMED:
                parser.add_argument_group(title, ", ".join(f"--{flags.pop(own).name}" for own in names))
            elif names:
                section = parser.add_argument_group(title)
                for flag in map(flags.pop, names):
                    _add(section, flag, getattr(page.groups[0], flag.name, flag.default))  # a task may have its own
    return parser.format_help()


def _add(section: Any, flag: Any, default: object) -> None:
    text = flag.metadata["help"].replace("%", "%%") + (f" (default: {default})" if default else "")
    value = {"action": "store_true"} if flag.type is bool else {"metavar": "N" if "int" in str(flag.type) else "X"}
    section.add_argument(*flag.metadata.get("aliases", [f"--{flag.name}"]), help=text, **value)
