"""`flat-trl compare`: several unlearning methods from one model, in one report."""

from collections.abc import Sequence

from ..comparison.plan import parse
from ..comparison.run import Comparison
from .console import quiet_libraries, show


def main(argv: Sequence[str]) -> None:
    plan = parse(argv)
    with quiet_libraries():
        show(Comparison(plan).run())
