"""The copyright task, as the commands run it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ...data.text_files import read_text
from ...display import Summary
from ...errors import InputError
from ...models.context import windows
from .. import copyright
from ..copyright.measure import encode_chunks, encode_perplexity_text
from ..copyright.metrics import PAPER_PREFIX
from ..inputs import check_same_rows, logged_rows
from ..overlap import bleu
from ..task_options import CopyrightOptions
from .base import RETRAINED_FLAGS, Generation, Logs, Task, logged_generations
from .training_sets import Setup, SetupOptions, numbered


class Copyright(Task):
    name = "copyright"
    options_class = CopyrightOptions
    columns: ClassVar = {
        "fq_gap": "FQ gap",
        "bleu": "BLEU",
        "rouge_l": "ROUGE-L",
        "perplexity": "Perplexity",
        "zero_shot_accuracy": "Zero-shot accuracy",
    }

    def __init__(self, options: CopyrightOptions, batch_size: int, has_retrained: bool) -> None:
        super().__init__(options, batch_size, has_retrained)
        if not options.text:
            raise InputError("Give the file of the text to forget as --text.")
        lengths: Any = options.prefix_lengths or PAPER_PREFIX
        self.lengths = lengths if isinstance(lengths, list) else [lengths]  # a config file may give one number
        self.benchmark = copyright.load_benchmark(
            options.text,
            perplexity_text=options.perplexity_text,
            chunk_tokens=options.chunk_tokens,
            max_chunks=options.max_chunks,
            max_perplexity_tokens=options.max_perplexity_tokens,
            encoding=options.encoding,
            zero_shot_tasks=options.zero_shot_tasks or (copyright.ZERO_SHOT_TASKS if options.zero_shot else ()),
            max_zero_shot_rows=options.max_zero_shot_rows,
        )
        self.rows: dict[str, int] = {}

    def check(self, tokenizer: PreTrainedTokenizerBase, context: int | None) -> None:
        bleu("", "")  # so that a missing extra shows before any long work
        self.rows["chunks"] = len(encode_chunks(self.benchmark, tokenizer, self.lengths)[1])
        if text := encode_perplexity_text(self.benchmark, tokenizer):
            self.rows["perplexity_tokens"] = len(text.targets)

    def read_logs(self, path: Path, tokenizer: PreTrainedTokenizerBase) -> Logs:
        logs = super().read_logs(path, tokenizer)
        (_, chunks) = encode_chunks(self.benchmark, tokenizer, self.lengths)
        for length in self.lengths:
            rests = [ids[length:][: self.options.max_new_tokens] for ids in chunks if len(ids) > length]
            ours = [{"truth": tokenizer.decode(ids, skip_special_tokens=True)} for ids in rests]
            theirs = logged_rows(logs.get("continuations"), str(length), str(path), ())
            if not any(row.get("too_long") for row in theirs):  # those end with the context; `summarize` checks them
                check_same_rows(ours, theirs, "truth", str(path))
        return logs

    def evaluate(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, as_reference: bool) -> Logs:
        return copyright.evaluate(
            model,
            tokenizer,
            self.benchmark,
            prefix_lengths=self.lengths,
            max_new_tokens=self.options.max_new_tokens,
            batch_size=self.batch_size,
        )

    def summarize(self, logs: Logs, retrained: Logs | None, reference: Logs | None) -> Summary:
        # Earlier logs may have more prefix lengths than this run.
        asked = {str(length): logs["continuations"][str(length)] for length in self.lengths}
        return copyright.summarize({**logs, "continuations": asked}, retrained)

    def notes(self, summary: Summary) -> Iterator[str]:
        if summary["fq_gap"] is None:
            yield f"fq_gap needs {RETRAINED_FLAGS}."
        if summary["perplexity"] is None:
            yield "perplexity needs --perplexity_text."
        if summary["too_short"]:
            yield "too_short chunks end within the prefix, so they have no continuation to compare."
        if summary["too_long"]:
            yield "too_long chunks outran the context: their prefix lost its start, or the comparison its end."

    def set_up(self, options: SetupOptions) -> Setup:
        other = encode_perplexity_text(self.benchmark, options.tokenizer)
        if other is None:
            raise InputError("Utility is measured on other text, such as WikiText. Give its file as --perplexity_text.")
        chunks = self.benchmark.chunks(options.tokenizer)
        texts = options.whole_texts(chunks)
        length = self.options.chunk_tokens
        return Setup(
            "the copyright task",
            options.pieces(chunks),
            options.pieces([read_text(options.retain_text)]) if options.retain_text else None,
            {"original": texts, "retrained": []},
            {"forget": texts, "utility": numbered(windows(other, length, length, options.tokenizer.bos_token_id))},
            "Probability of other text",
        )

    def generations(self, logs: Logs) -> dict[str, list[Generation]]:
        return {f"After {length} tokens": logged_generations(rows) for length, rows in logs["continuations"].items()}
