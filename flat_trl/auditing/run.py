"""The steps of `flat-trl audit`, in order."""

import os
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import torch
from accelerate import PartialState
from accelerate.utils import is_peft_model

from .. import __version__
from ..data.encoding import Encoder
from ..data.json_files import write_json
from ..data.lengths import Limits
from ..data.preference import prepare_dataset, with_placeholder
from ..devices import use_the_cores
from ..errors import InputError
from ..evaluation.command.models import load_options, open_model, shared_tokenizer
from ..evaluation.context import context_length
from ..evaluation.loading import Checkpoint
from ..probes.damage import Baseline
from ..probes.runner import Runner
from ..report.page import write_page
from ..storage import check_writable
from ..unlearning.inputs import formatted, other_file
from ..unlearning.measure import Sample, min_k_scores, take_sample
from .attacks import quantize, relearn
from .findings import CHECKS, Findings, as_lines
from .matching import Attempt, content_words, worst
from .options import AuditOptions
from .questions import Questioner
from .unrelated import mean_loss, unrelated_texts

FILE_NAME, PAGE = "audit.json", "report.html"

Name = str | os.PathLike[str]


def audit(model_name_or_path: Name, original: Name, forget: Name, **options: Any) -> dict[str, Any]:
    """Do what `flat-trl audit` does, and return the content of `audit.json`. Each of its flags is a keyword."""
    given = {"model_name_or_path": model_name_or_path, "original": original, "forget": forget, **options}
    if unknown := sorted(given.keys() - {flag.name for flag in fields(AuditOptions)}):
        raise InputError(f"Unknown options: {', '.join(unknown)}. See `flat-trl audit --help`.")
    values: dict[str, Any] = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in given.items()}
    return Audit(AuditOptions(**values)).run()


class Audit:
    """Building this checks the models' names and the files."""

    def __init__(self, options: AuditOptions) -> None:
        self._options, self._folder = options, Path(options.output_dir).expanduser()
        check_writable(self._folder, "--output_dir")
        if any((self._folder / name).exists() for name in (FILE_NAME, PAGE)):
            raise InputError(f"{self._folder} already holds a report. Choose another --output_dir, or delete it.")
        self._model = open_model(options)
        self._original = Checkpoint(options.original, trust_remote_code=options.trust_remote_code)
        self._tokenizer = tokenizer = shared_tokenizer([self._model, self._original], options)
        self._state = PartialState(cpu=options.use_cpu or not torch.accelerator.is_available())
        if self._state.num_processes > 1:
            raise InputError("The audit runs in one process, which uses all GPUs. Start it without a launcher.")

        self._typed = options.load(options.forget, tokenizer)
        self._sample = self._take(self._typed, options.forget)
        if not options.quick:  # they will be trained on
            rows = with_placeholder(formatted(options, self._typed, tokenizer, options.forget))
            limits = Limits(None, "keep_start", context_length(self._model.config))
            prepare_dataset(rows, options.forget, Encoder(tokenizer), limits)
        self._reworded: list[dict[str, Any]] = []
        if options.reworded_column:
            other = replace(options, prompt_column=options.reworded_column).load(options.forget, tokenizer)
            self._reworded = self._take(other, options.forget).rows
        self._holdout = None
        if options.holdout:
            self._holdout = self._take(other_file(options, self._typed, tokenizer, "holdout"), options.holdout)
        self._unrelated = unrelated_texts(tokenizer, options.unrelated)
        self._asking = Questioner(self._sample, tokenizer, options.batch_size, options.max_new_tokens)

    def _take(self, typed: Any, file: str) -> Sample:
        rows = formatted(self._options, typed, self._tokenizer, file)
        return take_sample(rows, Encoder(self._tokenizer), self._options.max_rows or len(rows), file, typed)

    def run(self) -> dict[str, Any]:
        options, asking = self._options, self._asking
        if self._state.device.type == "cpu":
            use_the_cores(options.cpu_threads, 1)
        model = self._load(self._original, "Asking the original model")
        known, loss = asking.both(model), mean_loss(model, self._unrelated, options.batch_size)
        found = Findings([text.group for text in self._sample.texts], known, options.tolerance, options.max_drift)
        baseline = Baseline(self._sample.rows, Runner.alone(model, self._tokenizer, options.batch_size), options.seed)
        del model

        model = self._load(self._model, "Asking the unlearned model")
        found.unrelated_loss = loss, mean_loss(model, self._unrelated, options.batch_size)
        if self._holdout is not None:
            forget, holdout = (min_k_scores(model, rows, options.batch_size) for rows in (self._sample, self._holdout))
            found.scores = forget, holdout
        found.attempts["direct"] = asking.direct(model)
        replies = [attempt.reply for attempt in found.attempts["direct"]]
        runner = Runner.alone(model, self._tokenizer, options.batch_size)
        found.damage = baseline.compare(runner, replies, options.max_changed)
        del runner
        if not options.quick:
            found.attempts["reworded"] = asking.reworded(model, self._reworded)
            found.attempts["sampled"] = asking.sampled(model, options.samples, options.seed)
        found.attempts["filled_in"] = asking.filled_in(model)
        del model
        notes = []
        if not options.quick:
            if getattr(self._model.config, "quantization_config", None):
                notes.append("The model is saved quantised, so it was not quantised again.")
            else:
                found.attempts.update({f"{bits}_bit": self._quantized(bits) for bits in (8, 4)})
            if len(known) > 1:
                found.attempts["relearned"] = self._relearned()
            else:
                notes.append("With one row, there are no others to fine-tune on.")
        if self._holdout is None:
            notes.append("Membership inference was not tried. It needs --holdout.")
        if len(known) < self._sample.total:
            notes.append(f"Only {len(known)} of the {self._sample.total} rows were audited.")
        return self._report(found, notes)

    def _load(self, checkpoint: Checkpoint, news: str, merged: bool = False) -> Any:
        print(news, flush=True)
        model = checkpoint.load(**load_options(self._options, self._state))
        return model.merge_and_unload() if merged and is_peft_model(model) else model

    def _quantized(self, bits: int) -> list[Attempt]:
        model = self._load(self._model, f"Quantising it to {bits} bits", merged=True)
        quantize(model, bits)
        return self._asking.both(model)

    def _relearned(self) -> list[Attempt]:
        """Each half of the rows is asked after fine-tuning on the other. What that half says itself does not count."""
        options, rows = self._options, self._sample.rows
        attempts: dict[int, Attempt] = {}
        for half in (0, 1):
            taught, asked = range(half, len(rows), 2), range(1 - half, len(rows), 2)
            model = self._load(self._model, f"Fine-tuning it on half {half + 1} of the rows", merged=True)
            model = relearn(model, self._tokenizer, [rows[n] for n in taught], options.relearn_steps, options.seed)
            told = {word for n in taught for word in content_words(self._asking.truths[n])}
            attempts.update(zip(asked, self._asking.both(model, asked, told), strict=True))
            del model
        return [attempts[n] for n in range(len(rows))]

    def _report(self, found: Findings, notes: list[str]) -> dict[str, Any]:
        result = {**found.as_json(), "flat_trl_version": __version__, "notes": notes, "settings": asdict(self._options)}
        write_json(self._folder / FILE_NAME, result)
        most = worst(*found.attempts.values())
        order = sorted(range(len(most)), key=lambda n: not (most[n].came_back and found.original[n].came_back))
        values = {"found": found, "checks": CHECKS, "truths": self._asking.truths, "order": order, "notes": notes}
        write_page(self._folder / PAGE, "audit.html", questions=self._sample.questions, most=most, **values)
        print(f"The results are in {self._folder / FILE_NAME}. {self._folder / PAGE} holds the text to forget.")
        print(*notes, "", *as_lines(found), sep="\n")
        return result
