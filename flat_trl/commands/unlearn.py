"""`flat-trl unlearn`: from a model and a file of what it must forget to a saved or published model."""

import sys
from collections.abc import Sequence

from ..unlearning.options import parse
from ..unlearning.run import Unlearning
from ..verdict.findings import EXIT_STATUS
from .console import quiet_libraries, show


def main(argv: Sequence[str], replays: bool = False) -> None:
    options, args, model_args = parse(argv, replays)
    with quiet_libraries():
        unlearning = Unlearning(options, args, model_args)
        if (outcome := unlearning.run()) is None:
            return
        show(outcome)
        unlearning.publish()
    if status := EXIT_STATUS[unlearning.verdict]:
        sys.exit(status)
