"""`flat-trl audit`: try to get the forgotten answers back."""

import sys
from collections.abc import Sequence

from ..auditing.options import AuditOptions
from ..options import parse

_DESCRIPTION = (
    "Try to get the forgotten answers back: --model_name_or_path MODEL --original MODEL --forget FILE. The exit status "
    "is 0 for a pass, 3 for a leak or a damaged model, and 4 if the checks can show nothing."
)


def main(argv: Sequence[str]) -> None:
    (options,) = parse((AuditOptions,), argv, _DESCRIPTION, "flat-trl audit")
    from ..auditing.findings import EXIT_STATUS
    from ..auditing.run import Audit

    if status := EXIT_STATUS[Audit(options).run()["verdict"]]:
        sys.exit(status)
