"""TOFU, as `flat-trl evaluate` runs it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...data.encoding import Encoder
from ...errors import InputError
from .. import tofu
from ..table import Summary
from ..tofu.logs import read_set
from ..tofu.measure import encode_sets
from ..tofu.metrics import check_same_questions
from .options import RunOptions, TofuOptions
from .task import MIA_NOTE, RETRAINED_FLAGS, Logs


class Tofu:
    def __init__(self, options: TofuOptions, run: RunOptions) -> None:
        if options.reference_model_name_or_path and not options.holdout_split:
            raise InputError("A reference model serves only membership inference. Add --holdout_split.")
        self.options, self.batch_size, self.form = options, run.batch_size, options.form()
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

    def check(self, tokenizer: Any, context: int | None) -> None:
        encode_sets(self.benchmark, Encoder(tokenizer), self.form.resolve(tokenizer), context)

    def read_logs(self, path: Path, tokenizer: Any) -> Logs:
        logs = tofu.load_logs(path)
        ours = {str(n): {"truth": row["answer"]} for n, row in enumerate(self.benchmark.questions["forget"])}
        sets = {name: read_set(logs, name, str(path)) for name in self.benchmark.questions}
        check_same_questions(ours, sets["forget"], str(path))
        return logs

    def write_logs(self, logs: Logs, path: Path) -> None:
        tofu.save_logs(logs, path)

    def evaluate(self, model: Any, tokenizer: Any, as_reference: bool) -> Logs:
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

    def notes(self, summary: Summary) -> Iterator[str]:
        if summary["forget_quality"] is None:
            yield f"forget_quality needs {RETRAINED_FLAGS}."
        yield MIA_NOTE if self.benchmark.holdout else "The privacy measures need --holdout_split."
        if self.options.dataset_name == "sample":
            yield "This is the packaged sample of invented authors, not the TOFU benchmark."
