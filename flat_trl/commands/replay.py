"""`flat-trl replay`: unlearn all requests of a ledger from a new model."""

from collections.abc import Sequence

from . import unlearn


def main(argv: Sequence[str]) -> None:
    unlearn.main(argv, replays=True)
