"""The page to hand to the requester. It has counts and the model's hashes, and no text of the request."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..ledger import now
from ..verdict.findings import Findings
from ..verdict.summary import check_table, summary
from .page import write_page

CERTIFICATE = "certificate.html"


def write_certificate(
    path: Path,
    found: Findings,
    model: Mapping[str, Any],
    requests: Sequence[str],
    quick: bool,
    notes: Sequence[str] = (),
) -> None:
    """`model` is a `model_record`. Its name is left out, since a repository may be named after the request."""
    write_page(
        path,
        CERTIFICATE,
        found=found,
        headline=summary(found)[0],
        date=now(),
        requests=requests,
        hashes=[pair for key in ("sha256", "base_sha256") for pair in model.get(key, {}).items()],
        is_adapter="base_sha256" in model,
        quick=quick,
        table=check_table(found),
        notes=notes,
    )
