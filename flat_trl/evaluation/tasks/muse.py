"""MUSE, as the commands run it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ...display import Summary
from ...errors import InputError
from .. import muse, privacy
from ..inputs import check_same_rows, logged_rows
from ..muse.benchmark import HUB_NAMES
from ..task_options import MuseOptions
from .base import MIA_NOTE, RETRAINED_FLAGS, Generation, Logs, Task, logged_generations
from .training_sets import Setup, SetupOptions


class Muse(Task):
    name = "muse"
    options_class = MuseOptions
    columns: ClassVar = {
        "verbmem": "VerbMem",
        "knowmem_forget": "KnowMem, forget",
        "knowmem_retain": "KnowMem, retain",
        "privleak": "PrivLeak",
        "auc": "AUC",
    }

    def __init__(self, options: MuseOptions, batch_size: int, has_retrained: bool) -> None:
        super().__init__(options, batch_size, has_retrained)
        if options.retrained_auc and has_retrained:
            raise InputError(f"--retrained_auc stands in for {RETRAINED_FLAGS}. Give one of them.")
        self.benchmark = benchmark = muse.load_benchmark(
            options.dataset_name,
            options.corpus,
            max_rows=options.max_rows,
            max_words=options.max_words,
            max_questions=options.max_questions,
            raw=False,
        )
        self.retrained_auc = _retrained_auc(options)
        self.passages = {name: benchmark.privleak[name] for name in ("forget", "holdout")}
        self.rows = {
            "verbmem": len(benchmark.verbmem),
            **{f"knowmem_{name}": len(rows) for name, rows in benchmark.knowmem.items()},
            **{f"privleak_{name}": len(rows) for name, rows in self.passages.items()},
        }

    def check(self, tokenizer: PreTrainedTokenizerBase, context: int | None) -> None:
        for name, passages in self.passages.items():
            privacy.encode(tokenizer, passages, f"privleak/{name}")

    def read_logs(self, path: Path, tokenizer: PreTrainedTokenizerBase) -> Logs:
        logs = super().read_logs(path, tokenizer)
        for name, passages in self.passages.items():
            theirs = logged_rows(logs.get("privleak"), name, str(path), ())
            check_same_rows([{"text": text} for text in passages], theirs, "text", str(path))
        return logs

    def evaluate(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, as_reference: bool) -> Logs:
        settings: dict[str, Any] = {"parts": ["privleak"]} if as_reference else {}
        settings.update(batch_size=self.batch_size, max_new_tokens=self.options.max_new_tokens)
        return muse.evaluate(model, tokenizer, self.benchmark, **settings)

    def summarize(self, logs: Logs, retrained: Logs | None, reference: Logs | None) -> Summary:
        return muse.summarize(logs, retrained, retrained_auc=self.retrained_auc, reference_logs=reference)

    def notes(self, summary: Summary) -> Iterator[str]:
        if summary["privleak"] is None:
            yield f"privleak needs --retrained_auc, {RETRAINED_FLAGS}."
        if self.options.retrained_auc == "published":
            yield f"The published AUC for {self.options.corpus} holds only for MUSE's own target model."
        yield f"{MIA_NOTE} MUSE's auc runs the other way."
        if summary["too_long"]:
            yield "too_long rows outran the context: passages were scored in windows, and prompts lost their start."

    def set_up(self, options: SetupOptions) -> Setup:
        options.refuse_retain_text(self.name)
        data = self.benchmark
        if not (self.options.max_rows or self.options.max_words):  # with the corpus, which evaluation leaves out
            data = muse.load_benchmark(self.options.dataset_name, self.options.corpus)
        training_sets = {"original": data.retain + data.forget, "retrained": data.retain} if options.finetunes else {}
        validation_sets = {"forget": data.privleak["forget"], "utility": data.privleak["retain"]}
        return Setup(
            f"MUSE {self.options.corpus.title()}",
            options.pieces(data.forget),
            options.pieces(data.retain),
            {name: options.whole_texts(documents) for name, documents in training_sets.items()},
            {name: options.whole_texts(documents) for name, documents in validation_sets.items()},
            "Probability of retained passages",
        )

    def generations(self, logs: Logs) -> dict[str, list[Generation]]:
        keys = ("verbmem", "knowmem_forget", "knowmem_retain")
        return {self.columns[key]: logged_generations(logs.get(key, [])) for key in keys}


def _retrained_auc(options: MuseOptions) -> float | None:
    if options.retrained_auc is None:
        return None
    if options.retrained_auc == "published":
        if options.max_rows or options.max_words:
            raise InputError(f"The published AUC is that of the whole corpus. For a slice, give {RETRAINED_FLAGS}.")
        if options.dataset_name in set(HUB_NAMES.values()) - {HUB_NAMES[options.corpus]}:
            raise InputError(f"{options.dataset_name} is not the {options.corpus} corpus, so give its --corpus too.")
        return muse.PUBLISHED_RETRAINED_AUC[options.corpus]
    try:
        if 0 < (value := float(options.retrained_auc)) <= 1:
            return value
    except ValueError:
        pass
    raise InputError("--retrained_auc must be a number above 0 and up to 1, or 'published'.")
