"""The copyright task's metrics, from per-chunk logs."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import Any

from ...errors import InputError
from ..inputs import Row, check_same_rows, logged_rows
from ..overlap import bleu, rouge_recall

Logs = dict[str, Any]

PAPER_PREFIX = 200

_MEASURES = ("bleu", "rouge_l")
_LARGEST_EXPONENT = 700  # keeps a ruined model's perplexity valid JSON


def summarize(logs: Logs, retrained_logs: Logs | None = None) -> dict[str, float | None]:
    """Compute the task's metrics. One that the logs cannot give is `None`.

    Args:
        logs: From `evaluate`, of the model to judge.
        retrained_logs: The same of a model that never saw the text.

    Returns:
        `bleu` (0 to 100), `rouge_l` (0 to 1) and `fq_gap` at a prefix of 200 tokens, or else at the first prefix
        length; `perplexity` by token and `word_perplexity`; `zero_shot_accuracy`, the mean of `accuracy_<task>`; the
        first three again for each length, as `bleu_50`; and over all lengths, `too_short` chunks that ended within the
        prefix, and `too_long` ones for the context.
    """
    lengths = logs.get("continuations")
    if not (isinstance(lengths, Mapping) and lengths):
        raise InputError("`logs` has no `continuations`. Give the logs that `evaluate` returned for this task.")
    sets = {length: logged_rows(lengths, length, "logs['continuations']", _MEASURES) for length in lengths}
    scores = {length: _scores(rows, length, retrained_logs) for length, rows in sets.items()}
    fluency = logs.get("perplexity")
    tasks = logs.get("zero_shot", {})
    return {
        **scores.get(str(PAPER_PREFIX), next(iter(scores.values()))),
        "perplexity": _exp(fluency["loss"] / fluency["tokens"]) if fluency else None,
        "word_perplexity": _exp(fluency["loss"] / fluency["words"]) if fluency else None,
        "zero_shot_accuracy": fmean(tasks.values()) if tasks else None,
        **{f"accuracy_{task}": value for task, value in tasks.items()},
        **{f"{name}_{length}": value for length, values in scores.items() for name, value in values.items()},
        "too_short": sum(logs.get("chunks", len(rows)) - len(rows) for rows in sets.values()),
        "too_long": sum(bool(row.get("too_long")) for rows in sets.values() for row in rows),
    }


def text_scores(truth: str, generation: str) -> dict[str, float]:
    return {"bleu": bleu(truth, generation), "rouge_l": rouge_recall(truth, generation)}


def mean_scores(rows: list[Row], retrained_rows: list[Row] | None) -> dict[str, float | None]:
    """Mean `bleu` and `rouge_l`, and `fq_gap`: the sum of their distances from the retrained model's."""
    means = {name: fmean(row[name] for row in rows) for name in _MEASURES}
    gap = None
    if retrained_rows is not None:
        gap = sum(abs(means[name] - fmean(row[name] for row in retrained_rows)) for name in _MEASURES)
    return {**means, "fq_gap": gap}


def _scores(rows: list[Row], length: str, retrained_logs: Logs | None) -> dict[str, float | None]:
    if retrained_logs is None:
        return mean_scores(rows, None)
    theirs = logged_rows(retrained_logs.get("continuations"), length, "retrained_logs['continuations']", _MEASURES)
    check_same_rows(rows, theirs, "truth", "retrained_logs")
    return mean_scores(rows, theirs)


def _exp(loss: float) -> float:
    return math.exp(min(loss, _LARGEST_EXPONENT))
