"""`flat-trl audit`: try to get the forgotten answers back."""

import sys
from collections.abc import Sequence

from ..auditing.options import AuditOptions
from ..auditing.run import Audit
from ..flags import parse
from ..models.memory import MEASURING_ADVICE, if_out_of_memory
from ..verdict.findings import EXIT_STATUS
from .console import quiet_libraries, show

_DESCRIPTION = (
    "Try to get the forgotten answers back: --model_name_or_path MODEL --original MODEL --forget FILE. The exit status "
    "is 0 for a pass, 3 for a leak or a damaged model, and 4 if the checks can show nothing."
)


def main(argv: Sequence[str]) -> None:
    (options,) = parse((AuditOptions,), argv, _DESCRIPTION, "flat-trl audit")
    with quiet_libraries(), if_out_of_memory(MEASURING_ADVICE):
        outcome = Audit(options).run()
    show(outcome)
    if status := EXIT_STATUS[outcome.results["verdict"]]:
        sys.exit(status)
