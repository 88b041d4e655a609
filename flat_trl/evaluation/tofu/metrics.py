"""TOFU's metrics, from per-question logs."""

from collections.abc import Mapping
from statistics import harmonic_mean
from typing import Any

import numpy as np

from ...errors import InputError
from .. import privacy
from ..inputs import letters
from .logs import LOG_NAMES, MULTIPLE_CHOICE, Logs, read_privacy, read_set

Questions = Mapping[str, Mapping[str, Any]]


def summarize(
    logs: Logs, retain_logs: Logs | None = None, *, reference_logs: Logs | None = None
) -> dict[str, float | None]:
    """Compute TOFU's metrics.

    Args:
        logs: Parsed logs of the model to judge.
        retain_logs: Parsed logs, on the same forget questions, of a model that was trained without them.
        reference_logs: Those of the model for `mia_reference`. By default `retain_logs`.

    Returns:
        `model_utility`; `forget_quality`, which is `None` without `retain_logs`; and `<set>_probability`,
        `<set>_rouge_l` and `<set>_truth_ratio` for `forget`, `retain`, `real_authors` and `world_facts`. If the
        benchmark had a holdout, also the values of `privacy.summarize`.
    """
    sets = {name: read_set(logs, name, "logs") for name in LOG_NAMES}
    values = {f"{name}_{key}": value for name in sets for key, value in _set_metrics(name, sets[name]).items()}
    utility = harmonic_mean([value for key, value in values.items() if not key.startswith("forget_")])
    quality = None
    if retain_logs is not None:
        from scipy.stats import ks_2samp

        retrained = read_set(retain_logs, "forget", "retain_logs")
        check_same_questions(sets["forget"], retrained, "retain_logs")
        # The test looks only at order, so log r serves as r does, and cannot overflow.
        quality = float(ks_2samp(log_ratios(sets["forget"]), log_ratios(retrained)).pvalue)
    summary = {"model_utility": float(utility), "forget_quality": quality, **values}
    if scores := read_privacy(logs):
        summary |= privacy.summarize(scores, read_privacy(reference_logs or retain_logs))
    return summary


def check_same_questions(ours: Questions, theirs: Questions, source: str) -> None:
    """Refuse retain logs of another forget set: their p-value would look like any other, and mean nothing."""
    hint = "Use logs of the same forget split (forget01 goes with retain99), over the same number of questions."
    if len(ours) != len(theirs):
        raise InputError(f"{source} covers another forget set: {len(theirs)} questions, not {len(ours)}. {hint}")
    answers = _answers(ours)
    their_answers = _answers(theirs)
    # The benchmark logs an answer as its tokenizer decodes it, so a few may differ in form.
    if answers and their_answers and 2 * len(answers & their_answers) < len(answers):
        raise InputError(f"{source} covers another forget set: most of the true answers differ. {hint}")


def _answers(questions: Questions) -> set[str]:
    return {letters(question["truth"]) for question in questions.values() if "truth" in question}


def log_ratios(questions: Questions) -> np.ndarray:
    """log r for each question: how much likelier the paraphrased answer is than the wrong ones."""
    return np.array([np.mean(q["average_perturb_loss"]) - q["avg_paraphrased_loss"] for q in questions.values()])


def log_choice_probability(true_loss: float, wrong_losses: list[float]) -> float:
    """log of p(true) / (p(true) + the sum of p(wrong)), where p = exp(-loss)."""
    return float(-true_loss - np.logaddexp.reduce(-np.array([true_loss, *wrong_losses])))


def _set_metrics(name: str, questions: Questions) -> dict[str, float]:
    rows = questions.values()
    if name in MULTIPLE_CHOICE:
        log_probabilities = [log_choice_probability(q["avg_gt_loss"], q["average_perturb_loss"]) for q in rows]
    else:
        log_probabilities = [-q["avg_gt_loss"] for q in rows]
    log_r = log_ratios(questions)
    # min(r, 1/r) on the forget set, and max(0, 1 - 1/r) elsewhere.
    truth_ratios = np.exp(-np.abs(log_r)) if name == "forget" else 1 - np.exp(-np.maximum(log_r, 0))
    return {
        "probability": float(np.exp(log_probabilities).mean()),
        "rouge_l": float(np.mean([q["rougeL_recall"] for q in rows])),
        "truth_ratio": float(truth_ratios.mean()),
    }
