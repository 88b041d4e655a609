"""The audit's page: the verdict, the checks, and each row's replies."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..report.page import image, write_page
from ..report.plots import relearning
from .findings import CHECKS, Findings
from .questions import Questioner
from .summary import check_table, summary


def write_audit_page(path: Path, found: Findings, questioner: Questioner, result: Mapping[str, Any]) -> None:
    """`result` is the content of `audit.json`."""
    leaked = found.leaked()
    curves = {model: points for model, points in result["relearning"].items() if any(one["tested"] for one in points)}
    write_page(
        path,
        "audit.html",
        found=found,
        result=result,
        summary=list(summary(found)),
        table=check_table(found),
        labels=CHECKS,
        curve=image(relearning(curves)) if curves else None,
        leaked=leaked,
        order=sorted(range(len(found.numbers)), key=lambda n: found.numbers[n] not in leaked),
        questions=questioner.sample.questions,
        truths=questioner.truths,
    )
