"""`flat-trl audit`: try to get the forgotten answers back."""

import sys
from collections.abc import Sequence

from ..auditing.options import AuditOptions
from ..options import parse

_STATUS = {"fail": 3, "inconclusive": 4}  # 1 and 2 are a mistake in the files or the options
_DESCRIPTION = (
    "Try to get the forgotten answers back: --model_name_or_path MODEL --original MODEL --forget FILE. The exit status "
    "is 0 for a pass, 3 for a fail, and 4 if the original model gave none of the answers."
)


def main(argv: Sequence[str]) -> None:
    (options,) = parse((AuditOptions,), argv, _DESCRIPTION, "flat-trl audit")
    from ..auditing.run import Audit

    if status := _STATUS.get(Audit(options).run()["verdict"]):
        sys.exit(status)
