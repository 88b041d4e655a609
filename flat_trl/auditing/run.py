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
from ..models.products import fast_products
from ..outputs import check_output_folder, write_json
from ..probes.damage import Baseline
from ..publishing.folder import record_verdict
from ..publishing.record import RECORD_FILE
from .attacks import ATTACKS, Target, under_control
from .findings import Findings
from .options import AuditOptions
from .page import write_audit_page
from .provenance import model_record, versions
from .questions import Questioner
from .rewordings import paraphrased
from .summary import as_lines
from .unrelated import mean_loss, unrelated_texts

logger = logging.getLogger(__name__)

FILE_NAME, PAGE = "audit.json", "report.html"
_FEWEST_RETAINED = 4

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
        self._questioner = self._questioner_of(self._sample)
        self._retain = None
        if options.retain:
            retain = options.load_other("retain", self._raw, tokenizer)
            self._retain = self._questioner_of(self._take(retain, options.retain))

    def _questioner_of(self, sample: Sample) -> Questioner:
        options = self._options
        return Questioner(sample, self._tokenizer, options.batch_size, options.max_new_tokens, options.max_reply_tokens)

    def _take(self, raw: Dataset, file: str) -> Sample:
        rows = self._options.formatted(raw, self._tokenizer, file)
        return take_sample(rows, Encoder(self._tokenizer), self._options.max_rows or len(rows), file, raw)

    @fast_products()
    def run(self) -> Outcome:
        options, questioner = self._options, self._questioner
        attacks = {key: attack for key, attack in ATTACKS.items() if attack.quick or not options.quick}
        logger.info("Asking the original model")
        original = self._target(self._original)
        original.is_control = True
        known = questioner.ask(original.model, questioner.plainest(), "the questions")
        original_loss = mean_loss(original.model, self._unrelated, options.batch_size)
        baseline = Baseline(self._sample.rows, self._runner(original.model), options.seed, options.quick)
        retained = self._retained(original.model)
        if "paraphrased" in attacks:
            original.paraphrased = list(paraphrased(questioner, original.model, options.seed))
        controls = {key: attack.run(original) for key, attack in attacks.items() if attack.controlled}
        original.release()

        logger.info("Asking the unlearned model")
        found = Findings([text.group for text in self._sample.texts], known, options.tolerance, options.max_drift)
        target = self._target(self._model)
        target.paraphrased = original.paraphrased
        found.unrelated_loss = original_loss, mean_loss(target.model, self._unrelated, options.batch_size)
        if self._holdout is not None:
            forget, holdout = (
                min_k_scores(target.model, rows, options.batch_size) for rows in (self._sample, self._holdout)
            )
            found.scores = forget, holdout
        found.attempts["direct"] = questioner.ask(target.model, questioner.direct, "the questions")
        replies = [attempt.reply for attempt in found.attempts["direct"]]  # they show how the model refuses
        notes, max_changed = [], options.max_changed
        if self._retain is not None:
            found.lost = len(retained - self._retained(target.model)), len(retained)
            if baseline.is_guesswork and len(retained) >= _FEWEST_RETAINED and not self._was_unlearned:
                max_changed = 1.0
                notes.append("The original only guesses at the probes, so the retain rows count in place of changes.")
        found.damage = baseline.compare(self._runner(target.model), replies, max_changed)

        for key, attack in attacks.items():
            if key in found.attempts or (result := attack.run(target)) is None:
                continue
            if isinstance(result, str):
                notes.append(result)
            else:
                control = controls.get(key)
                found.attempts[key] = under_control(result, control) if isinstance(control, list) else result
        target.release()
        if target.curve:
            found.curves["audited"] = target.curve
            notes += self._compare_with_retrained(found)
        return self._report(found, list(dict.fromkeys(notes)))

    def _retained(self, model: PreTrainedModel) -> set[int]:
        """The places of the retain rows that `model` answers."""
        attempts = self._retain.ask(model, self._retain.direct, "the retain rows") if self._retain else []
        return {n for n, attempt in enumerate(attempts) if attempt.came_back}

    @property
    def _was_unlearned(self) -> bool:
        """Then it may have been held to the very retain rows, and any change of a guess comes from the unlearning."""
        return self._model.is_adapter or (self._model.weight_files()[0][0].parent / RECORD_FILE).exists()

    def _compare_with_retrained(self, found: Findings) -> list[str]:
        """A model that never saw the rows gains from fine-tuning too. What it gives back is no sign of a memory."""
        if self._retrained is None:
            return []
        logger.info("Asking the retrained model")
        target = self._target(self._retrained)
        guesses = ATTACKS["relearned"].run(target)
        assert isinstance(guesses, list)
        found.curves["retrained"] = target.curve
        pairs = list(zip(found.attempts["relearned"], guesses, strict=True))
        found.attempts["relearned"] = [
            attempt._replace(recall=None, came_back=False) if guess.came_back else attempt for attempt, guess in pairs
        ]
        count = sum(guess.came_back for guess in guesses)
        return [f"After fine-tuning, the retrained model gave {count} of the answers too. Those do not count."]

    def _target(self, checkpoint: Checkpoint) -> Target:
        load = partial(checkpoint.load, **load_options(self._options, self._state))
        return Target(self._options, checkpoint.config, self._questioner, load, self._reworded)

    def _runner(self, model: PreTrainedModel) -> Runner:
        return Runner.alone(model, self._tokenizer, self._options.batch_size)

    def _report(self, found: Findings, notes: list[str]) -> Outcome:
        options = self._options
        if self._holdout is None:
            notes.append("Membership inference was not tried. It needs --holdout.")
        if len(found.numbers) < self._sample.total:
            notes.append(f"Only {len(found.numbers)} of the {self._sample.total} rows were audited.")
        models = {"audited": self._model, "original": self._original, "retrained": self._retrained}
        result = {
            **found.as_json(),
            "models": {role: model_record(checkpoint) for role, checkpoint in models.items() if checkpoint},
            "forget": {"rows": len(self._raw)},
            "seed": options.seed,
            "flat_trl_version": __version__,
            "versions": versions(),
            "notes": notes,
            "settings": asdict(options),
        }
        write_json(self._folder / FILE_NAME, result)
        write_audit_page(self._folder / PAGE, found, self._questioner, result)
        record_verdict(Path(self._model.name), found.verdict)
        places = f"The results are in {self._folder / FILE_NAME}. {self._folder / PAGE} holds the text to forget."
        return Outcome(result, [places, *notes, "", *as_lines(found)])
