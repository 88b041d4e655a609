"""`flat-trl unlearn`: from a model and a file of what it must forget to a saved or published model."""

import sys
from collections.abc import Sequence

from ..auditing.findings import EXIT_STATUS
from ..unlearning.options import parse
from ..unlearning.run import run


def main(argv: Sequence[str]) -> None:
    options, args, model_args = parse(argv)
    results = run(options, args, model_args)
    if options.strict and results and (status := EXIT_STATUS[results["quick_checks"]["verdict"]]):
        sys.exit(status)
