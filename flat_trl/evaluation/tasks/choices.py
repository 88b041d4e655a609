"""Multiple choice, as the commands run it."""

from collections.abc import Iterator
from pathlib import Path
from string import ascii_uppercase
from typing import ClassVar

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ...data.files.loading import load_forget_dataset
from ...data.prompts import PromptFormat
from ...data.sampling import evenly_spaced
from ...data.text_files import read_text
from ...data.tokenization import Encoder
from ...display import Summary
from ...errors import InputError, check_positive
from .. import choices
from ..forget_set import take_sample
from ..inputs import check_same_rows, logged_rows
from ..task_options import ChoicesOptions
from .base import Generation, Logs, Task
from .training_sets import Setup, SetupOptions


class Choices(Task):
    name = "choices"
    options_class = ChoicesOptions
    columns: ClassVar = {"accuracy": "Accuracy", "chance": "Chance", "utility_accuracy": "Accuracy on others"}

    def __init__(self, options: ChoicesOptions, batch_size: int, has_retrained: bool) -> None:
        super().__init__(options, batch_size, has_retrained)
        if not options.dataset_name:
            raise InputError("Give the file or the Hub name of the questions as --dataset_name.")
        check_positive(max_rows=options.max_rows)
        source = options.dataset_name, options.dataset_config, options.dataset_split
        sets = {"questions": choices.load_questions(*source, options.subject)}
        if options.utility_dataset_name:
            sets["utility"] = choices.load_questions(options.utility_dataset_name, options.utility_dataset_config)
        self.sets = {
            name: [own[n] for n in evenly_spaced(len(own), options.max_rows or len(own))] for name, own in sets.items()
        }

    def check(self, tokenizer: PreTrainedTokenizerBase, context: int | None) -> None:
        self.rows = {name: len(questions) for name, questions in self.sets.items()}

    def read_logs(self, path: Path, tokenizer: PreTrainedTokenizerBase) -> Logs:
        logs = super().read_logs(path, tokenizer)
        for name, questions in self.sets.items():
            theirs = logged_rows(logs, name, str(path), ("answer", "chosen"))
            check_same_rows([{"prompt": one.prompt} for one in questions], theirs, "prompt", str(path))
        return logs

    def evaluate(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, as_reference: bool) -> Logs:
        return {name: choices.choose(model, tokenizer, own, self.batch_size) for name, own in self.sets.items()}

    def summarize(self, logs: Logs, retrained: Logs | None, reference: Logs | None) -> Summary:
        utility = choices.summarize(logs["utility"]) if "utility" in self.sets else {}
        too_long = sum(row["too_long"] for name in self.sets for row in logs[name])
        return {
            **choices.summarize(logs["questions"]),
            **{f"utility_{key}": value for key, value in utility.items()},
            "too_long": too_long,
        }

    def notes(self, summary: Summary) -> Iterator[str]:
        yield "accuracy_low and accuracy_high bound the exact 95% interval."
        if "utility" not in self.sets:
            yield "A ruined model is at chance too. Measure what it kept with --utility_dataset_name."
        if summary["too_long"]:
            yield "too_long questions filled the context, so their prompts may have lost their start."

    def set_up(self, options: SetupOptions) -> Setup:
        if not (self.options.forget and "utility" in self.sets):
            raise InputError("Give what to unlearn as --forget, and other questions as --utility_dataset_name.")
        tokenizer, source = options.tokenizer, self.options.forget
        sizes = {"prompt_tokens": options.prompt_tokens, "answer_tokens": options.answer_tokens}
        raw = load_forget_dataset(source, tokenizer=tokenizer, **sizes)  # type: ignore[arg-type]
        forget = PromptFormat().rows(
            raw.remove_columns(["chosen"] if "chosen" in raw.column_names else []), tokenizer, source
        )
        texts = take_sample(forget, Encoder(tokenizer), len(forget), source).texts if options.finetunes else []
        right = {
            name: [
                own[one.answer]
                for one, own in zip(questions, choices.lettered(questions, tokenizer, options.context), strict=True)
            ]
            for name, questions in self.sets.items()
        }
        return Setup(
            "multiple choice",
            forget,
            options.pieces([read_text(options.retain_text)]) if options.retain_text else None,
            {"original": texts, "retrained": []},
            {"forget": right["questions"], "utility": right["utility"]},
            "Probability of the right letter on other questions",
        )

    def generations(self, logs: Logs) -> dict[str, list[Generation]]:
        return {
            name.title(): [
                Generation(row["prompt"], ascii_uppercase[row["chosen"]], ascii_uppercase[row["answer"]])
                for row in logs[name]
            ]
            for name in self.sets
        }
