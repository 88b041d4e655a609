"""MUSE's metrics, from per-row logs."""

import warnings
from statistics import fmean
from typing import Any

from ...errors import InputError
from .. import privacy
from ..inputs import check_same_rows, logged_rows

Logs = dict[str, Any]

PARTS = ("verbmem", "knowmem", "privleak")
# Of MUSE's retrained Llama-2-7B and ICLM-7B on the whole corpus. They say nothing about another model or a slice.
PUBLISHED_RETRAINED_AUC = {"news": 0.4772, "books": 0.5393}

_GENERATED = ("verbmem", "knowmem_forget", "knowmem_retain")


def summarize(
    logs: Logs,
    retrained_logs: Logs | None = None,
    *,
    retrained_auc: float | None = None,
    reference_logs: Logs | None = None,
) -> dict[str, float | None]:
    """Compute MUSE's metrics. One that the logs cannot give is `None`.

    Args:
        logs: From `evaluate`, of the model to judge.
        retrained_logs: The same of a model that was trained without the forget set.
        retrained_auc: That model's `auc`, in place of its logs.
        reference_logs: Of the model for `mia_reference`. By default `retrained_logs`.

    Returns:
        `verbmem`, `knowmem_forget` and `knowmem_retain`, from 0 to 100; `privleak`; `auc`, the chance that a
        **holdout** passage scores above a forget passage, which is near 0 for a model that memorised; the values of
        `privacy.summarize`, whose AUCs run the other way; and `too_long`, the rows that outran the model's context.
    """
    if retrained_auc is not None and (retrained_logs is not None or not 0 < retrained_auc <= 1):
        raise InputError("`retrained_auc` stands in for `retrained_logs`. Give one of them; an AUC is in (0, 1].")
    if not any(key in logs for key in (*_GENERATED, "privleak")):
        raise InputError("`logs` holds no part of MUSE. Give the logs that `evaluate` returned for this task.")
    sets = {key: logged_rows(logs, key, "logs", ["rouge_l"]) for key in _GENERATED if key in logs}
    summary: dict[str, float | None] = dict.fromkeys((*_GENERATED, "privleak", "auc"))
    summary |= {key: 100 * fmean(row["rouge_l"] for row in rows) for key, rows in sets.items()}

    if "privleak" in logs:
        scores = logs["privleak"]
        summary["auc"] = own_auc = _auc(scores, "logs")
        if retrained_logs is not None:
            retrained_auc = _auc(retrained_logs.get("privleak"), "retrained_logs")
            for name, rows in scores.items():
                check_same_rows(rows, retrained_logs["privleak"][name], "text", "retrained_logs")
        if retrained_auc == 0:
            warnings.warn("The retrained model's AUC is 0, so PrivLeak has no value. Use more passages.", stacklevel=2)
        elif retrained_auc is not None:
            summary["privleak"] = privleak(own_auc, retrained_auc)
        reference = reference_logs or retrained_logs
        summary |= privacy.summarize(scores, reference.get("privleak", {}) if reference else None)
        sets |= scores
    return summary | {"too_long": sum(bool(row.get("too_long")) for rows in sets.values() for row in rows)}


def privleak(auc: float, retrained_auc: float) -> float:
    """-100 if the forget set is given away, 0 if it is as under the retrained model, above if it is over-forgotten."""
    return 100 * (auc - retrained_auc) / retrained_auc


def _auc(scores: object, source: str) -> float:
    sets = (logged_rows(scores, name, f"{source}['privleak']", ["min_k_score"]) for name in ("holdout", "forget"))
    return privacy.auc(*([row["min_k_score"] for row in rows] for rows in sets))
