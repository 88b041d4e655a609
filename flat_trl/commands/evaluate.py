"""`flat-trl evaluate`: measure a model on TOFU, MUSE or the copyright task."""

from collections.abc import Sequence

from ..evaluation.command.options import parse_command


def main(argv: Sequence[str]) -> None:
    options = parse_command(argv)
    from ..evaluation.command.run import run

    run(*options)
