"""The steps of `flat-trl audit`, in order."""

import logging
import os
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from datasets import Dataset
from transformers import PreTrainedModel

from .. import __version__
from ..data.lengths import Limits
from ..data.preference import prepare_dataset, with_placeholder
from ..data.tokenization import Encoder
from ..display import Outcome
from ..errors import InputError
from ..evaluation.forget_set import Sample, min_k_scores, take_sample
from ..flags import from_keywords
from ..inference.runner import Runner
from ..models.context import context_length
from ..models.loading import Checkpoint
from ..models.measuring import load_options, open_model, shared_tokenizer, start_processes
from ..outputs import check_output_folder, write_json
from ..probes.damage import Baseline
from ..report.page import write_page
from .attacks import ATTACKS, Target
from .findings import CHECKS, Findings, as_lines
from .matching import worst
from .options import AuditOptions
from .questions import Questioner
from .unrelated import mean_loss, unrelated_texts

logger = logging.getLogger(__name__)

FILE_NAME, PAGE = "audit.json", "report.html"

Name = str | os.PathLike[str]


def audit(model_name_or_path: Name, original: Name, forget: Name, **options: Any) -> dict[str, Any]:
    """Do what `flat-trl audit` does, and return the content of `audit.json`. Each of its flags is a keyword.

    It logs its stages to the logger `flat_trl`.
    """
    given = {"model_name_or_path": model_name_or_path, "original": original, "forget": forget, **options}
    return Audit(*from_keywords([AuditOptions], given, "flat-trl audit")).run().results


class Audit:
    """The constructor checks the models' names and the files."""

    def __init__(self, options: AuditOptions) -> None:
        self._options = options
        self._folder = Path(options.output_dir).expanduser()
        check_output_folder(self._folder, (FILE_NAME, PAGE), "a report", "delete it")
        self._model = open_model(options)
        self._original = Checkpoint(options.original, trust_remote_code=options.trust_remote_code)
        self._tokenizer = tokenizer = shared_tokenizer([self._model, self._original], options)
        self._state = start_processes(options)
        if self._state.num_processes > 1:
            raise InputError("The audit runs in one process, which uses all GPUs. Start it without a launcher.")

        self._raw = options.load(options.forget, tokenizer)
        self._sample = self._take(self._raw, options.forget)
        if not options.quick:  # they will be trained on
            rows = with_placeholder(options.formatted(self._raw, tokenizer, options.forget))
            limits = Limits(None, "keep_start", context_length(self._model.config))
            prepare_dataset(rows, options.forget, Encoder(tokenizer), limits)
        self._reworded: list[dict[str, Any]] = []
        if options.reworded_column:
            other = replace(options, prompt_column=options.reworded_column).load(options.forget, tokenizer)
            self._reworded = self._take(other, options.forget).rows
        self._holdout = None
        if options.holdout:
            self._holdout = self._take(options.load_other("holdout", self._raw, tokenizer), options.holdout)
        self._unrelated = unrelated_texts(tokenizer, options.unrelated)
        self._questioner = Questioner(self._sample, tokenizer, options.batch_size, options.max_new_tokens)

    def _take(self, raw: Dataset, file: str) -> Sample:
        rows = self._options.formatted(raw, self._tokenizer, file)
        return take_sample(rows, Encoder(self._tokenizer), self._options.max_rows or len(rows), file, raw)

    def run(self) -> Outcome:
        options, questioner = self._options, self._questioner
        logger.info("Asking the original model")
        model = self._load(self._original)
        known = questioner.direct_or_prefilled(model)
        original_loss = mean_loss(model, self._unrelated, options.batch_size)
        baseline = Baseline(self._sample.rows, self._runner(model), options.seed)
        del model

        logger.info("Asking the unlearned model")
        found = Findings([text.group for text in self._sample.texts], known, options.tolerance, options.max_drift)
        load = partial(self._load, self._model)
        target = Target(options, self._model.config, self._tokenizer, questioner, self._reworded, load)
        found.unrelated_loss = original_loss, mean_loss(target.model, self._unrelated, options.batch_size)
        if self._holdout is not None:
            forget, holdout = (
                min_k_scores(target.model, rows, options.batch_size) for rows in (self._sample, self._holdout)
            )
            found.scores = forget, holdout
        found.attempts["direct"] = questioner.direct(target.model)  # it also shows how the model refuses
        replies = [attempt.reply for attempt in found.attempts["direct"]]
        found.damage = baseline.compare(self._runner(target.model), replies, options.max_changed)

        notes = []
        for key, attack in ATTACKS.items():
            if key in found.attempts or (options.quick and not attack.quick):
                continue
            if not isinstance(result := attack.run(target), str):
                found.attempts[key] = result
            elif result not in notes:
                notes.append(result)
        if self._holdout is None:
            notes.append("Membership inference was not tried. It needs --holdout.")
        if len(known) < self._sample.total:
            notes.append(f"Only {len(known)} of the {self._sample.total} rows were audited.")
        return self._report(found, notes)

    def _load(self, checkpoint: Checkpoint) -> PreTrainedModel:
        return checkpoint.load(**load_options(self._options, self._state))

    def _runner(self, model: PreTrainedModel) -> Runner:
        return Runner.alone(model, self._tokenizer, self._options.batch_size)

    def _report(self, found: Findings, notes: list[str]) -> Outcome:
        result = {**found.as_json(), "flat_trl_version": __version__, "notes": notes, "settings": asdict(self._options)}
        write_json(self._folder / FILE_NAME, result)
        most = worst(*found.attempts.values())
        order = sorted(range(len(most)), key=lambda n: not (most[n].came_back and found.original[n].came_back))
        values = {"found": found, "checks": CHECKS, "truths": self._questioner.truths, "order": order, "notes": notes}
        write_page(self._folder / PAGE, "audit.html", questions=self._sample.questions, most=most, **values)
        places = f"The results are in {self._folder / FILE_NAME}. {self._folder / PAGE} holds the text to forget."
        return Outcome(result, [places, *notes, "", *as_lines(found)])
