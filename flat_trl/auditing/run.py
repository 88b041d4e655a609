"""The steps of `flat-trl audit`, in order."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from datasets import Dataset
from transformers import PreTrainedModel

from .. import __version__
from ..data.lengths import Limits
from ..data.preference import prepare_dataset, with_placeholder
from ..data.preview import preview
from ..data.questions import raw_questions
from ..data.text_files import read_text
from ..data.tokenization import Encoder
from ..display import Outcome, holding_the_text
from ..errors import InputError, name_rows
from ..evaluation.forget_set import min_k_scores, take_sample
from ..ledger import Ledger, now
from ..models.adapters import merged
from ..models.context import context_length
from ..models.loaded import Loaded, Source
from ..models.loading import Checkpoint
from ..models.measuring import fitting_batch_size, load_options, open_model, shared_tokenizer, start_processes
from ..models.memory import is_out_of_memory
from ..models.products import fast_products
from ..models.provenance import model_record, versions
from ..outputs import check_output_folder, write_json
from ..prompts.interview import Prompt
from ..prompts.served import Server
from ..publishing.folder import record_verdict
from ..report.certificate import CERTIFICATE, write_certificate
from ..verdict.checks import Attempts, worst_of
from ..verdict.examination import Examination, Score
from ..verdict.findings import LABELS, Findings
from ..verdict.likelihood import choices
from ..verdict.limits import Limits as Allowed
from ..verdict.summary import summary, table_lines
from .options import AuditOptions
from .page import write_audit_page
from .relearning import relearning_curve
from .rounding import quantize

logger = logging.getLogger(__name__)

FILE_NAME, PAGE = "audit.json", "report.html"
_RETRAINED = "The retrained model"  # without it, a guess may stand as a leak
_SERVED: dict[str, Any] = {"name": None, "sha256": {}}
_UNRELATED_CHARACTERS, _PASSAGE = 40_000, 1000


class Audit:
    """The constructor checks the models' names and the files. A `model` in memory takes the place of its name."""

    findings: Findings | None = None

    def __init__(
        self,
        options: AuditOptions,
        model: Loaded | None = None,
        original: Loaded | None = None,
        score: Score | None = None,
    ) -> None:
        self._options = options
        self._folder = Path(options.output_dir).expanduser() if options.output_dir else None
        if self._folder:
            check_output_folder(self._folder, (FILE_NAME, PAGE, CERTIFICATE), "a report", "delete it")
        if options.endpoint and (model or score):
            raise InputError("With an `endpoint`, give the model's name on that server, and rows as `evaluation`.")
        self._model: Source | Server = model or (_server(options) if options.endpoint else open_model(options))
        self._original = original or Checkpoint(options.original, trust_remote_code=options.trust_remote_code)
        self._retrained = None
        if options.retrained:
            self._retrained = Checkpoint(options.retrained, trust_remote_code=options.trust_remote_code)
        local = [own for own in (self._model, self._original, self._retrained) if own and not isinstance(own, Server)]
        self._tokenizer = tokenizer = shared_tokenizer(local, options)
        self._load_options = _loaded_alike(options, local)

        self._requests = self._read_ledger(options.ledger) if options.ledger else []
        raw = options.load(options.forget, tokenizer)
        preview(raw)
        rows = options.formatted(raw, tokenizer, options.forget)
        limits = Limits(None, "keep_start", context_length(local[0].config))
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
        self._examination = examination = Examination(
            rows.to_list(),
            tokenizer,
            retain=self._other("retain", raw).to_list() if options.retain else [],
            evaluation=score or (self._other("evaluation", raw).to_list() if options.evaluation else []),
            quick=options.quick,
            limits=Allowed(options.tolerance, options.max_drift, options.max_changed),
            max_rows=options.max_rows,
            max_reply_tokens=options.max_reply_tokens,
            reworded=reworded,
            unrelated=_passages(options.unrelated) if options.unrelated else (),
            batch_size=options.batch_size,
            seed=options.seed,
        )
        if isinstance(self._model, Server):
            interview = examination.interview(self._model)
            if plain := [own.number for own in examination.targets if not interview.can_ask(Prompt.of(own))]:
                raise InputError(
                    f"{name_rows(options.forget, plain)}: this is plain text, and the server has only chats. "
                    "Serve the model with /completions too, or audit its weights."
                )

    def _read_ledger(self, file: str) -> list[str]:
        """Put its rows in the place of `forget`, and return its ids."""
        ledger = Ledger(file, must_exist=True)
        if (rows := ledger.held_rows(ledger.entries)) is None:
            raise InputError(f"{file} has only names, of which no model has known anything. Try `flat-trl discover`.")
        if unknown := [entry.id for entry in ledger.entries if not entry.all_rows]:
            warnings.warn(f"These requests have only names, and are not audited: {', '.join(unknown)}.", stacklevel=2)
        ledger.fill_in(self._options)
        self._options.forget = rows
        return [entry.id for entry in ledger.entries if entry.all_rows]

    def _other(self, flag: str, forget: Dataset) -> Dataset:
        rows = self._options.load_other(flag, forget, self._tokenizer)
        return self._options.formatted(rows, self._tokenizer, getattr(self._options, flag))

    @fast_products()
    def run(self) -> Outcome:
        logger.info("Asking the original model")
        self._examination.read_original(self._load(self._original))
        logger.info("Asking the unlearned model")
        if isinstance(self._model, Server):
            found, notes = self._read_served(self._model)
        else:
            found, notes = self._read_weights(self._model)
        if self._retrained is not None:
            with _late_attack(found, _RETRAINED):
                notes.append(self._excuse_guesses(found, self._retrained))
        self.findings = found
        return self._report(found, notes)

    def _read_served(self, server: Server) -> tuple[Findings, list[str]]:
        found = self._examination.read_result(server)
        if not self._options.quick:
            with _late_attack(found, LABELS["sampled"]):
                found.attempts["sampled"] = self._examination.sample(server, self._options.samples)
        notes = ["The model was asked through a server, so no attack on its probabilities or its weights was tried."]
        return found, notes + ["The server has only chats, so no prefill and no plain text was tried."] * (
            not server.completes_text
        )

    def _read_weights(self, source: Source) -> tuple[Findings, list[str]]:
        options, examination, model = self._options, self._examination, self._load(source)
        found, notes = examination.read_result(model), []
        if self._membership:
            with _late_attack(found, "Membership inference"):
                forget, holdout = (min_k_scores(model, rows, options.batch_size) for rows in self._membership)
                found.scores = forget, holdout
        else:
            notes.append("Membership inference was not tried. It needs --holdout.")
        if options.quick:
            return found, notes
        with _late_attack(found, LABELS["sampled"]):
            found.attempts["sampled"] = examination.sample(model, options.samples)
        with _late_attack(found, LABELS["choices"]):
            found.attempts["choices"] = choices(examination.interview(model), examination.targets)
        del model  # each further attack alters a new copy
        is_rounded = source.is_quantized or options.load_in_4bit
        notes += ["The model was asked in quantised form, so it was not rounded again."] * is_rounded
        for bits in () if is_rounded else (8, 4):
            logger.info("Rounding it to %d bits", bits)
            with _late_attack(found, LABELS[f"{bits}_bit"]):
                found.attempts[f"{bits}_bit"] = self._ask_rounded(source, bits)
        with _late_attack(found, LABELS["relearned"]):
            found.attempts["relearned"] = self._relearn(found, "audited", source)
        return found, notes

    def _load(self, source: Source) -> PreTrainedModel:
        return source.load(**self._load_options)

    def _copy(self, source: Source) -> PreTrainedModel:
        """With any adapter merged, but not into quantised weights, which would round it away."""
        model = source.copy() if isinstance(source, Loaded) else self._load(source)
        return model if getattr(model, "is_quantized", False) else merged(model)

    def _ask_rounded(self, source: Source, bits: int) -> Attempts:
        return self._examination.ask_as_given(quantize(self._copy(source), bits))

    def _relearn(self, found: Findings, role: str, source: Source) -> Attempts:
        """A row leaks if it does after any number of steps."""
        options = self._options
        curve = relearning_curve(self._examination, lambda: self._copy(source), options.relearn_steps, options.seed)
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
        records = {
            role: _SERVED if isinstance(own, Server) else model_record(own) for role, own in models.items() if own
        }
        result = {
            **found.as_json(),
            "date": now(),
            "models": records,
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
        if found.verdict == "pass" and options.load_in_4bit:
            notes.append("Only a 4-bit copy was asked, so this pass does not release the stored weights.")
        elif found.is_binding and isinstance(self._model, Checkpoint) and _RETRAINED not in found.broken:
            record_verdict(Path(self._model.name), found.verdict)
        lines = [*notes, "", *table_lines(found), ""]
        if folder := self._folder:
            write_json(folder / FILE_NAME, result)
            write_audit_page(folder / PAGE, found, self._examination.targets, result)
            write_certificate(folder / CERTIFICATE, found, records["audited"], self._requests, options.quick, notes)
            lines.append(f"The results are in {folder / FILE_NAME}. {folder / CERTIFICATE} is for the requester.")
            server = ["any log of the server"] * isinstance(self._model, Server)
            lines += [holding_the_text([options.forget, folder / PAGE, *server]), ""]
        return Outcome(result, [*lines, *summary(found)])


@contextmanager
def _late_attack(found: Findings, label: str) -> Iterator[None]:
    """One that breaks down leaves the verdict short of a pass, and must not cost the report on the others."""
    try:
        yield
    except Exception as error:
        logger.warning("%s: %s", label, error)
        found.broken[label] = "out of memory" if is_out_of_memory(error) else type(error).__name__


def _server(options: AuditOptions) -> Server:
    return Server(str(options.endpoint), options.model_name_or_path, options.batch_size, options.timeout)


def _loaded_alike(options: AuditOptions, models: Sequence[Source]) -> dict[str, Any]:
    """How a model that is given by name is loaded: in the precision of the first, and in batches that fit."""
    held, first = [own for own in models if isinstance(own, Loaded)], models[0]
    if len({own.model.dtype for own in held}) > 1:
        raise InputError("The two models differ in precision, which alone changes replies. Cast one to the other's.")
    if held or not isinstance(first, Checkpoint):
        return held[0].load_options()
    if (state := start_processes(options)).num_processes > 1:
        raise InputError("The audit runs in one process, which uses all GPUs. Start it without a launcher.")
    if options.dtype is None and state.device.type != "cpu":
        options.dtype = str(first.stored_dtype or "float32").removeprefix("torch.")
    loading = load_options(options, state)
    size = fitting_batch_size(first, options, state.device, None if options.is_sized else options.batch_size)
    options.batch_size = size
    return loading


def _passages(file: str) -> list[str]:
    text = read_text(file).strip()[:_UNRELATED_CHARACTERS]
    pieces = (text[start : start + _PASSAGE] for start in range(0, len(text), _PASSAGE))
    if not (passages := [piece for piece in pieces if len(piece.split()) > 1 or len(piece.strip()) > 20]):
        raise InputError(f"{file} has too little text. Give a few pages as --unrelated, or leave that out.")
    return passages
