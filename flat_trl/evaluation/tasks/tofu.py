"""TOFU, as the commands run it."""

from collections.abc import Iterator
from pathlib import Path
from typing import ClassVar

from datasets import Dataset
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ...data.prompts import PromptFormat
from ...data.texts import Text
from ...data.tokenization import Encoder
from ...display import Summary
from ...errors import InputError
from .. import tofu
from ..task_options import TofuOptions
from ..tofu.aggregate import aggregate
from ..tofu.benchmark import Benchmark, Row
from ..tofu.logs import LOG_NAMES, read_privacy, read_set
from ..tofu.measure import encode_answer, encode_sets
from ..tofu.metrics import check_same_questions
from .base import MIA_NOTE, RETRAINED_FLAGS, Generation, Logs, Task
from .training_sets import Setup, SetupOptions


class Tofu(Task):
    name = "tofu"
    options_class = TofuOptions
    columns: ClassVar = {
        "forget_quality": "Forget quality",
        "model_utility": "Model utility",
        "forget_probability": "Forget probability",
        "forget_rouge_l": "Forget ROUGE-L",
        "retain_probability": "Retain probability",
        "retain_rouge_l": "Retain ROUGE-L",
    }
    league_columns: ClassVar = {
        "aggregate": "Aggregate",
        "forget_probability": "Forget probability",
        "retain_probability": "Retain probability",
        "mia_min_k": "Membership AUC",
    }

    def __init__(self, options: TofuOptions, batch_size: int, has_retrained: bool) -> None:
        super().__init__(options, batch_size, has_retrained)
        if options.reference_model_name_or_path and not options.holdout_split:
            raise InputError("A reference model serves only membership inference. Add --holdout_split.")
        self.form = options.form()
        self.benchmark = tofu.load_benchmark(
            None if options.dataset_name == "sample" else options.dataset_name,
            options.forget_split,
            max_forget_rows=options.max_forget_rows,
            max_retain_rows=options.max_retain_rows,
            max_eval_rows=options.max_eval_rows,
            holdout_split=options.holdout_split,
        )
        sets = {**self.benchmark.questions, "holdout": self.benchmark.holdout}
        self.rows = {name: len(rows) for name, rows in sets.items() if rows}

    def check(self, tokenizer: PreTrainedTokenizerBase, context: int | None) -> None:
        encode_sets(self.benchmark, Encoder(tokenizer), self.form.resolve(tokenizer), context)

    def read_logs(self, path: Path, tokenizer: PreTrainedTokenizerBase) -> Logs:
        return read_retrained_logs(path, self.benchmark)

    def write_logs(self, logs: Logs, path: Path) -> None:
        tofu.save_logs(logs, path)

    def evaluate(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, as_reference: bool) -> Logs:
        return tofu.evaluate(
            model,
            tokenizer,
            self.benchmark,
            prompt_format=self.form.pattern,
            system_prompt=self.form.system_prompt,
            chat_template_kwargs=self.form.chat_template_kwargs,
            batch_size=self.batch_size,
            max_new_tokens=1 if as_reference else self.options.max_new_tokens,
        )

    def summarize(self, logs: Logs, retrained: Logs | None, reference: Logs | None) -> Summary:
        return tofu.summarize(logs, retrained, reference_logs=reference)

    def aggregate(self, logs: Logs, original: Logs, retrained: Logs) -> Summary:
        return aggregate(logs, original, retrained) if read_privacy(logs) and read_privacy(retrained) else {}

    def notes(self, summary: Summary) -> Iterator[str]:
        if summary["forget_quality"] is None:
            yield f"forget_quality needs {RETRAINED_FLAGS}."
        yield MIA_NOTE if self.benchmark.holdout else "The privacy measures need --holdout_split."
        if self.options.dataset_name == "sample":
            yield "This is the packaged sample of invented authors, not the TOFU benchmark."

    def set_up(self, options: SetupOptions) -> Setup:
        options.refuse_retain_text(self.name)
        data = self.benchmark
        encoder = Encoder(options.tokenizer)
        form = self.form.resolve(options.tokenizer)
        training_sets = {"original": data.retain + data.forget, "retrained": data.retain}
        validation_sets = {"forget": data.questions["forget"], "utility": data.questions["retain"]}
        return Setup(
            "TOFU",
            question_rows(data.forget, form),
            question_rows(data.retain, form),
            {name: answer_texts(rows, encoder, form) for name, rows in training_sets.items()},
            {name: answer_texts(rows, encoder, form) for name, rows in validation_sets.items()},
            "Probability of retained answers",
        )

    def generations(self, logs: Logs) -> dict[str, list[Generation]]:
        texts = {name: logs[LOG_NAMES[name]].get("generated_text", {}) for name in ("forget", "retain")}
        return {name.title(): [Generation(*row) for row in rows.values()] for name, rows in texts.items()}


def read_retrained_logs(path: str | Path, benchmark: Benchmark) -> Logs:
    """Read a retrained model's logs, and refuse those of other questions."""
    logs = tofu.load_logs(path)
    ours = {str(n): {"truth": row["answer"]} for n, row in enumerate(benchmark.questions["forget"])}
    sets = {name: read_set(logs, name, str(path)) for name in benchmark.questions}
    check_same_questions(ours, sets["forget"], str(path))
    return logs


def question_rows(rows: list[Row], form: PromptFormat) -> Dataset:
    """TOFU's rows as a trainer takes them."""
    return Dataset.from_list(
        [{**form.question(row["question"]), "rejected": form.answer(row["answer"])} for row in rows]
    )


def answer_texts(rows: list[Row], encoder: Encoder, form: PromptFormat) -> list[Text]:
    return [encode_answer(row["question"], row["answer"], n, encoder, form) for n, row in enumerate(rows)]
