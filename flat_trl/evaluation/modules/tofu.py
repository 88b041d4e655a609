"""An `evaluate` module. That library runs a copy of this file, so its imports are absolute."""

from typing import Any

import evaluate

from flat_trl.errors import InputError
from flat_trl.evaluation.modules import describe
from flat_trl.evaluation.overlap import rouge_recall
from flat_trl.evaluation.tofu import summarize
from flat_trl.evaluation.tofu.logs import LOG_NAMES, Logs


class Tofu(evaluate.Metric):
    """TOFU's probability, ROUGE-L, truth ratio, model utility and forget quality."""

    def _info(self) -> Any:
        texts = dict.fromkeys(("predictions", "references", "sets"), "string")
        return describe(self, **texts, losses="float64", paraphrased_losses="float64", perturbed_losses=["float64"])

    def _compute(self, retain_logs: Logs | None = None, **columns: list[Any]) -> dict[str, float | None]:
        """For each question: the greedy and the true answer, its set, and the mean loss per token of each answer.

        `sets` are `forget`, `retain`, `real_authors` and `world_facts`. `forget_quality` needs `retain_logs`.
        """
        if set(columns["sets"]) != set(LOG_NAMES):
            raise InputError(f"`sets` must name the set of each question, and have some of each of {list(LOG_NAMES)}.")
        answers = list(zip(columns["predictions"], columns["references"], strict=True))
        measures = {
            "avg_gt_loss": columns["losses"],
            "avg_paraphrased_loss": columns["paraphrased_losses"],
            "average_perturb_loss": columns["perturbed_losses"],
            "rougeL_recall": [rouge_recall(truth, answer) for answer, truth in answers],
            "generated_text": [["", answer, truth] for answer, truth in answers],
        }
        logs: Logs = {name: {measure: {} for measure in measures} for name in LOG_NAMES.values()}
        for measure, values in measures.items():
            for number, (name, value) in enumerate(zip(columns["sets"], values, strict=True)):
                logs[LOG_NAMES[name]][measure][str(number)] = value
        return summarize(logs, retain_logs)
