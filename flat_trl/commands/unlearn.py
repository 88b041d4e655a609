"""`flat-trl unlearn`: from a model and a file of what it must forget to a saved or published model."""

from collections.abc import Sequence

from ..unlearning.options import parse
from ..unlearning.run import run


def main(argv: Sequence[str]) -> None:
    run(*parse(argv))
