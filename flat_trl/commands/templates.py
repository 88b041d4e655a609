"""`flat-trl templates`: write the answers to say in place of those to forget, for a person to review."""

import argparse
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from ..data.file_options import FileOptions
from ..templates.options import TemplateOptions
from ..templates.review import write_for_review


def main(argv: Sequence[str]) -> None:
    # Not TRL's parser, which takes seconds to import torch.
    parser = argparse.ArgumentParser(
        prog="flat-trl templates",
        description="Write the answers to say in place of those to forget, for review. They come from the built-in "
        "bank unless you give a list, a model or an endpoint. A run that was stopped continues where it left off.",
    )
    parser.add_argument("file", metavar="FILE", help="What to forget: a file, a folder of text, or a Hub data set.")
    parser.add_argument("out", metavar="OUT.jsonl", help="Where to write the rows of prompt, chosen and rejected.")
    parser.add_argument("--seed", type=int, default=0, help="Decides which row gets which template. (default: 0)")
    parser.add_argument("--overwrite", action="store_true", help="Replace OUT.jsonl if it exists.")
    _add_flags(parser.add_argument_group("templates"), TemplateOptions)
    _add_flags(parser.add_argument_group("reading FILE"), FileOptions)
    parser.add_argument("--help-all", action="help", help="The same as --help.")
    args = parser.parse_args(argv)
    reading = _filled(FileOptions, args)
    options = _filled(TemplateOptions, args)
    path = write_for_review(args.file, args.out, reading, options, args.seed, args.overwrite)
    print(f"Wrote {path}. Review its `chosen`, then give it to `flat-trl unlearn --forget`.")


def _filled(group: type, args: argparse.Namespace) -> Any:
    return group(**{field.name: getattr(args, field.name) for field in fields(group)})


def _add_flags(parser: argparse._ArgumentGroup, group: type) -> None:
    for field in fields(group):
        # Here all is about templates, so a flag needs the prefix only where it could be taken for FILE's.
        name = field.name if field.name.endswith(("_file", "_column")) else field.name.removeprefix("template_")
        parser.add_argument(
            f"--{name}",
            dest=field.name,
            metavar=name.rpartition("_")[2].upper(),
            type=str if field.default is None else type(field.default),
            default=field.default,
            help=field.metadata["help"] + ("" if field.default is None else " (default: %(default)s)"),
        )
