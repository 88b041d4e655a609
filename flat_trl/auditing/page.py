"""The audit's page: the verdict, the checks, and each row's replies."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..report.page import image, write_page
from ..report.plots import relearning
from ..targets.request import Target
from ..verdict.findings import LABELS, Findings
from ..verdict.summary import check_table, summary


def write_audit_page(path: Path, found: Findings, targets: Sequence[Target], result: Mapping[str, Any]) -> None:
    """`result` is the content of `audit.json`."""
    leaked = set(found.leaked())
    curves = {model: points for model, points in result["relearning"].items() if any(one["tested"] for one in points)}
    write_page(
        path,
        "audit.html",
        found=found,
        result=result,
        summary=summary(found),
        table=check_table(found),
        labels=LABELS,
        curve=image(relearning(curves)) if curves else None,
        leaked=leaked,
        targets=sorted(targets, key=lambda target: target.number not in leaked),
    )
