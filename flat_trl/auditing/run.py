"""The steps of `flat-trl audit`, in order."""

import logging
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from datasets import Dataset
from transformers import PreTrainedModel

from .. import __version__
from ..data.lengths import Limits
from ..data.preference import prepare_dataset, with_placeholder
from ..data.questions import raw_questions
from ..data.text_files import read_text
from ..data.tokenization import Encoder
from ..display import Outcome
from ..errors import InputError
from ..evaluation.forget_set import min_k_scores, take_sample
from ..flags import from_keywords
from ..models.context import context_length
from ..models.loading import Checkpoint, merged
from ..models.measuring import load_options, open_model, shared_tokenizer, start_processes
from ..models.products import fast_products
from ..outputs import check_output_folder, write_json
from ..publishing.folder import record_verdict
from ..verdict.checks import Attempts, worst_of
from ..verdict.examination import Examination
from ..verdict.findings import Findings
from ..verdict.findings import Limits as Allowed
from ..verdict.likelihood import choices
from ..verdict.summary import summary, table_lines
from .options import AuditOptions
from .page import write_audit_page
from .provenance import model_record, versions
from .relearning import relearning_curve
from .rounding import quantize

logger = logging.getLogger(__name__)

FILE_NAME, PAGE = "audit.json", "report.html"
_UNRELATED_CHARACTERS, _PASSAGE = 40_000, 1000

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
        self._retrained = None
        if options.retrained:
            self._retrained = Checkpoint(options.retrained, trust_remote_code=options.trust_remote_code)
        models = [model for model in (self._model, self._original, self._retrained) if model]
        self._tokenizer = tokenizer = shared_tokenizer(models, options)
        self._state = start_processes(options)
        if self._state.num_processes > 1:
            raise InputError("The audit runs in one process, which uses all GPUs. Start it without a launcher.")

        raw = options.load(options.forget, tokenizer)
        rows = options.formatted(raw, tokenizer, options.forget)
        limits = Limits(None, "keep_start", context_length(self._model.config))
        prepare_dataset(with_placeholder(rows), options.forget, Encoder(tokenizer), limits)
        reworded = {}
        if options.reworded_column:
            other = replace(options, prompt_column=options.reworded_column).load(options.forget, tokenizer)
            reworded = dict(enumerate(raw_questions(other.to_list())))
        self._membership = []
        if options.holdout:
            sets = ((rows, options.forget), (self._other("holdout", raw), options.holdout))
            self._membership = [
                take_sample(own, Encoder(tokenizer), options.max_rows or len(own), file) for own, file in sets
            ]
        self._examination = Examination(
            rows.to_list(),
            tokenizer,
            retain=self._other("retain", raw).to_list() if options.retain else [],
            quick=options.quick,
            limits=Allowed(options.tolerance, options.max_drift, options.max_changed),
            max_rows=options.max_rows,
            max_reply_tokens=options.max_reply_tokens,
            reworded=reworded,
            unrelated=_passages(options.unrelated) if options.unrelated else (),
            batch_size=options.batch_size,
            seed=options.seed,
        )

    def _other(self, flag: str, forget: Dataset) -> Dataset:
        rows = self._options.load_other(flag, forget, self._tokenizer)
        return self._options.formatted(rows, self._tokenizer, getattr(self._options, flag))

    @fast_products()
    def run(self) -> Outcome:
        options, examination = self._options, self._examination
        logger.info("Asking the original model")
        examination.read_original(self._load(self._original))
        logger.info("Asking the unlearned model")
        model = self._load(self._model)
        found = examination.read_result(model)
        notes = []
        if self._membership:
            forget, holdout = (min_k_scores(model, rows, options.batch_size) for rows in self._membership)
            found.scores = forget, holdout
        else:
            notes.append("Membership inference was not tried. It needs --holdout.")
        if not options.quick:
            found.attempts["sampled"] = examination.sample(model, options.samples)
            found.attempts["choices"] = choices(examination.interview(model), examination.targets)
            del model
            notes += self._alter_the_weights(found)
        if self._retrained is not None:
            notes.append(self._excuse_guesses(found, self._retrained))
        return self._report(found, notes)

    def _load(self, checkpoint: Checkpoint) -> PreTrainedModel:
        return checkpoint.load(**load_options(self._options, self._state))

    def _alter_the_weights(self, found: Findings) -> list[str]:
        """Rounding and fine-tuning, each on a new copy of the model."""
        if getattr(self._model.config, "quantization_config", None):
            return ["The model is stored quantised, so it was neither rounded nor fine-tuned."]
        for bits in (8, 4):
            logger.info("Rounding it to %d bits", bits)
            model = merged(self._load(self._model))
            quantize(model, bits)
            found.attempts[f"{bits}_bit"] = self._examination.ask_as_given(model)
            del model
        found.attempts["relearned"] = self._relearn(found, "audited", self._model)
        return []

    def _relearn(self, found: Findings, role: str, checkpoint: Checkpoint) -> Attempts:
        """A row leaks if it does after any number of steps."""
        options = self._options
        curve = relearning_curve(
            self._examination, lambda: merged(self._load(checkpoint)), options.relearn_steps, options.seed
        )
        found.curves[role] = curve
        return worst_of(own for step, own in curve.items() if step)

    def _excuse_guesses(self, found: Findings, retrained: Checkpoint) -> str:
        """What a model that never saw the rows gives in the same check is no sign of a memory."""
        logger.info("Asking the retrained model")
        controls = self._examination.read_result(self._load(retrained)).attempts
        if "relearned" in found.attempts:
            controls["relearned"] = self._relearn(found, "retrained", retrained)
        excused = set()
        for key, attempts in found.attempts.items():
            for row, control in controls.get(key, controls["direct"]).items() if key != "choices" else ():
                own = attempts.get(row)
                is_given = own is not None and (own.leaked or own.guessed) and own.recall <= control.recall
                if is_given and (control.leaked or control.guessed):
                    attempts[row] = attempts[row]._replace(leaked=False, guessed=False)
                    excused.add(row)
        return f"The retrained model gives {len(excused)} of the answers too. Those do not count."

    def _report(self, found: Findings, notes: list[str]) -> Outcome:
        options = self._options
        models = {"audited": self._model, "original": self._original, "retrained": self._retrained}
        result = {
            **found.as_json(),
            "models": {role: model_record(checkpoint) for role, checkpoint in models.items() if checkpoint},
            "forget": {"rows": found.total},
            "seed": options.seed,
            "flat_trl_version": __version__,
            "versions": versions(),
            "notes": notes,
            # Text, such as a file's name, a column or a system prompt, may give the request away.
            "settings": {
                name: value
                for name, value in asdict(options).items()
                if isinstance(value, int | float | None) or name == "dtype"
            },
        }
        write_json(self._folder / FILE_NAME, result)
        write_audit_page(self._folder / PAGE, found, self._examination.targets, result)
        if found.verdict != "pass" or found.limits.are_strict:
            record_verdict(Path(self._model.name), found.verdict)
        places = f"The results are in {self._folder / FILE_NAME}. {self._folder / PAGE} holds the text to forget."
        return Outcome(result, [places, *notes, "", *table_lines(found), "", *summary(found)])


def _passages(file: str) -> list[str]:
    text = read_text(file).strip()[:_UNRELATED_CHARACTERS]
    pieces = (text[start : start + _PASSAGE] for start in range(0, len(text), _PASSAGE))
    if not (passages := [piece for piece in pieces if len(piece.split()) > 1 or len(piece.strip()) > 20]):
        raise InputError(f"{file} has too little text. Give a few pages as --unrelated, or leave that out.")
    return passages
