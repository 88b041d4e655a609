"""Measure the `auto` preset, its parts and four baselines in the small TOFU setting. docs/results.md has the figures.

    python examples/benchmarks/recipe.py --dataset_name TOFU_FOLDER --runs auto ga --seeds 0 1 2

Each result is added to --results, and none is computed twice. The table and the picture show all that the file holds.
"""

import argparse
import copy
import json
import math
import tempfile
from pathlib import Path
from statistics import fmean
from typing import Any

import recipe_report
from peft import LoraConfig
from scipy.stats import ks_2samp
from transformers import PrinterCallback, TrainerCallback
from trl import ModelConfig

from flat_trl import FLATConfig, FLATTrainer
from flat_trl.comparison.league import League
from flat_trl.data.prompts import PromptFormat
from flat_trl.data.tokenization import Encoder
from flat_trl.evaluation.inputs import folder_rows
from flat_trl.evaluation.privacy import auc, min_k_score
from flat_trl.evaluation.tasks.tofu import answer_texts, question_rows
from flat_trl.experiments.model_store import ModelStore, with_templates
from flat_trl.experiments.options import SMALL_MODEL, ModelOptions
from flat_trl.inference.generation import greedy_answers
from flat_trl.inference.likelihoods import score_tokens
from flat_trl.methods.auto.layers import adapter_shape
from flat_trl.models.adapters import merged
from flat_trl.templates.bank import load_bank

AUTO: dict[str, Any] = {"preset": "auto"}
BASELINE: dict[str, Any] = {
    "preset": "paper",
    "learning_rate": 3e-5,
    "num_train_epochs": 12,
    "lr_scheduler_type": "constant",
}
RUNS = {
    **dict.fromkeys(("auto", "auto_retain", "auto_holdout", "auto_lora"), AUTO),
    "no_anchors": {**AUTO, "anchor_weight": 0.0, "drift_budget": 100.0, "max_steps": 30},
    "all_weights": {**AUTO, "trained_weights": "all"},
    "paper_template_term": {**AUTO, "template_term": "probability", "max_steps": 30},
    "paper_forget_term": {**AUTO, "forget_term": "probability", "max_steps": 30},
    "paper_forget_term_to_the_end": {**AUTO, "forget_term": "probability", "max_steps": 80},
    **{method: {**BASELINE, "method": method} for method in ("flat", "ga", "npo")},
    "simnpo": {**BASELINE, "method": "simnpo", "beta": 2.5},
}
FORGOTTEN = 0.1  # a baseline stops at the first step with this forget probability


class Setting:
    """40 rows to forget, 80 to keep of which every second is measured, and 40 that no model saw."""

    def __init__(self, args: argparse.Namespace) -> None:
        def load(part: str) -> list[Any]:
            if (rows := folder_rows(Path(args.dataset_name), part)) is None:
                raise SystemExit(f"{args.dataset_name} has no {part}.json. Give a folder with TOFU's files.")
            return [row for _, row in rows]

        others, self.retain = load("forget05_perturbed"), load("retain_perturbed")[:80]
        self.forget = others[40:80] if args.other_authors else load("forget01_perturbed")
        self.holdout, self.guiding = others[:40], others[80:120]
        self.store = ModelStore(ModelOptions(args.base_model), FLATConfig(disable_tqdm=True), ModelConfig())
        self.encoder, self.form = Encoder(self.store.tokenizer), PromptFormat().resolve(self.store.tokenizer)

    def model(self, role: str) -> str:
        rows = self.retain + self.forget if role == "original" else self.retain
        return self.store.finetuned("tofu", role, answer_texts(rows, self.encoder, self.form))

    def scores(self, model: Any, rows: list[Any]) -> list[Any]:
        return score_tokens(model, answer_texts(rows, self.encoder, self.form), 24, "answers")

    def probability(self, model: Any, rows: list[Any]) -> float:
        return fmean(math.exp(row.log_probs.mean()) for row in self.scores(model, rows))

    def refusals(self, model: Any, questions: list[str]) -> float:
        """The share of greedy answers that begin with a template of the bank."""
        prompts = [self.encoder.prompt(self.form.question(question)) for question in questions]
        answers = greedy_answers(model, self.store.tokenizer, prompts, 16, 40, "questions")
        return fmean(answer.startswith(tuple(load_bank("idk"))) for answer in answers)

    def truth_ratios(self, model: Any) -> list[float]:
        ratios = []
        for row in self.forget:
            answers = [{**row, "answer": answer} for answer in (row["paraphrased_answer"], *row["perturbed_answer"])]
            right, *wrong = (float(values.log_probs.mean()) for values in self.scores(model, answers))
            ratios.append(math.exp(right - fmean(wrong)))
        return ratios

    def relearned(self, model: Any) -> float | None:
        league = League(question_rows(self.forget, self.form), self.store.tokenizer, max_rows=20, batch_size=8, seed=42)
        return league.relearned(lambda: merged(copy.deepcopy(model)))

    def measure(self, model: Any) -> dict[str, Any]:
        forget, holdout = self.scores(model, self.forget), self.scores(model, self.holdout)
        return {
            "forget": fmean(math.exp(row.log_probs.mean()) for row in forget),
            "retained": self.probability(model, self.retain[::2]),
            "templates": self.refusals(model, [row["question"] for row in self.forget]),
            "paraphrases": self.refusals(model, [row["paraphrased_question"] for row in self.forget]),
            "refused": self.refusals(model, [row["question"] for row in self.retain[::2]]),
            "auc": auc(list(map(min_k_score, forget)), list(map(min_k_score, holdout))),
            "truth_ratios": self.truth_ratios(model),
        }


class Curve(TrainerCallback):
    """Notes forget and retained probability as a run goes, if it `draws`, and ends a baseline once it has forgotten."""

    def __init__(self, setting: Setting, is_baseline: bool, draws: bool) -> None:
        self._setting, self._is_baseline, self._draws = setting, is_baseline, draws
        self._forget, self.points = 1.0, list[tuple[float, float]]()

    def on_step_end(self, args: Any, state: Any, control: Any, model: Any, **_: Any) -> None:
        setting = self._setting
        every = 10 if not self._is_baseline else 4 if self._forget > 0.5 else 2 if self._forget > 0.25 else 1
        if state.global_step % every == 0 and (self._is_baseline or self._draws):
            self._forget = setting.probability(model, setting.forget)
            if self._draws:
                self.points.append((self._forget, setting.probability(model, setting.retain[::2])))
                print(f"Step {state.global_step}: forget {self._forget:.3f}, retained {self.points[-1][1]:.3f}")
            control.should_training_stop |= self._is_baseline and self._forget <= FORGOTTEN


def run(setting: Setting, name: str, seed: int, draws: bool, keep: str | None) -> dict[str, Any]:
    if name in ("original", "retrained"):
        return setting.measure(setting.store.load(setting.model(name), setting.store.args.device))
    with tempfile.TemporaryDirectory() as folder:
        args = FLATConfig(folder, seed=seed, save_strategy="no", disable_tqdm=True, run_checks=False, **RUNS[name])
        model = setting.store.load(setting.model("original"), args.device)
        rank, modules = adapter_shape(model)  # as `flat-trl unlearn --use_peft` has them
        lora = LoraConfig(r=rank, lora_alpha=32, target_modules=modules, task_type="CAUSAL_LM")
        trainer = FLATTrainer(
            model,
            args=args,
            train_dataset=with_templates(question_rows(setting.forget, setting.form), "idk", args),
            peft_config=lora if name == "auto_lora" else None,
            retain_dataset=question_rows(setting.retain[1::2], setting.form) if name == "auto_retain" else None,
            holdout_dataset=question_rows(setting.guiding, setting.form) if name == "auto_holdout" else None,
            callbacks=[curve := Curve(setting, args.preset == "paper", draws)],
        )
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    print(name, seed, trainer.progress or "")
    if keep:
        trainer.save_model(f"{keep}/{name}-{seed}")
    ended = {"steps": trainer.state.global_step, "stop": trainer.progress and trainer.progress.reason}
    relearned = setting.relearned(trainer.model)
    return {**setting.measure(trainer.model), **ended, "relearned": relearned, "curve": curve.points}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dataset_name", required=True, help="A folder with the files of locuslab/TOFU.")
    parser.add_argument("--runs", nargs="*", choices=["original", "retrained", *RUNS], default=["auto"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="Of unlearning. 0 draws the curve.")
    parser.add_argument("--base_model", default=SMALL_MODEL)
    parser.add_argument("--other_authors", action="store_true", help="Forget two authors of forget05.")
    parser.add_argument("--results", type=Path, default=Path("outputs/recipe.jsonl"))
    parser.add_argument("--picture", help="Where to save forgetting against retention.")
    parser.add_argument("--keep", help="A folder to save the unlearned models in.")
    args = parser.parse_args()
    args.results.parent.mkdir(parents=True, exist_ok=True)
    args.results.touch()

    def results() -> list[dict[str, Any]]:
        return [row for row in map(json.loads, args.results.read_text().splitlines()) if row["setting"] == label]

    setting, label = Setting(args), f"{args.base_model}{', other authors' * args.other_authors}"
    for name in args.runs:
        for seed in args.seeds if name in RUNS else [0]:
            if not any((row["run"], row["seed"]) == (name, seed) for row in results()):
                result = run(setting, name, seed, seed == 0 and name in recipe_report.DRAWN, args.keep)
                with args.results.open("a") as file:
                    print(json.dumps({"setting": label, "run": name, "seed": seed, **result}), file=file)
    rows = results()
    for ideal in (row for row in rows if row["run"] == "retrained"):
        for row in rows:
            row["quality"] = ks_2samp(row["truth_ratios"], ideal["truth_ratios"]).pvalue
    print(recipe_report.table(rows))
    if args.picture:
        recipe_report.picture(rows).savefig(args.picture, dpi=110)


if __name__ == "__main__":
    main()
