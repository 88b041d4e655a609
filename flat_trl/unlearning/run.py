"""The steps of `flat-trl unlearn`, in order."""

import logging
import os
import shutil
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import release_memory
from transformers import PreTrainedModel
from trl import ModelConfig

from ..config import FLATConfig, describe
from ..display import Outcome, counted, holding_the_text
from ..errors import InputError
from ..evaluation.forget_set import Measurement, measure
from ..methods.auto.stopping import Progress
from ..models.adapters import merged
from ..models.devices import device_map, set_cpu_threads
from ..models.loaded import Loaded, Source
from ..models.loading import Checkpoint, weight_options
from ..models.memory import if_out_of_memory
from ..models.products import fast_products
from ..models.provenance import model_record
from ..outputs import write_json
from ..publishing.folder import write_card
from ..publishing.hub import Destination, push
from ..publishing.record import Record
from ..report.certificate import write_certificate
from ..training.checkpoints import to_resume
from ..verdict.examination import Examination, Score
from ..verdict.findings import Findings, Verdict
from ..verdict.result import NOTHING_FOUND
from ..verdict.summary import leak_examples, summary
from .fields import UnlearnOptions
from .finding import Finder
from .history import History
from .inputs import Inputs
from .output import Output
from .report import FORMAT_VERSION, Report, damage_lines
from .saving import finished, merges_adapter, save
from .sizing import Sizing, advice
from .training import build_trainer, train

logger = logging.getLogger(__name__)

_FOUND_ROW_TOKENS = 100


class Unlearning:
    """The constructor checks the folder, the model's name, the files and the repository. `run` sets `findings`.

    Args:
        held: A model in memory, in the place of the one that is named. `model` is then the result.
        score: The user's own evaluation, if that is a function.
        saves: Whether the result goes to the output folder.
    """

    findings: Findings | None = None
    model: PreTrainedModel | None = None

    def __init__(
        self,
        options: UnlearnOptions,
        args: FLATConfig,
        model_args: ModelConfig,
        held: Loaded | None = None,
        score: Score | None = None,
        saves: bool = True,
    ) -> None:
        self._score, self._saves = score, saves
        self._options = options
        self._args = args
        self._model_args = model_args
        self._output = Output(args.output_dir)
        self._output.refuse_overwriting([model_args.model_name_or_path])
        self._resuming = str(args.resume_from_checkpoint).lower() not in ("none", "false")
        self._output.check(options.overwrite_output_dir, self._resuming)
        self._resumed = to_resume(args.resume_from_checkpoint, args.output_dir)
        self._history = History(options.ledger, options, self._output.folder) if options.ledger else None
        self._source = held or Checkpoint(
            model_args.model_name_or_path,
            revision=model_args.model_revision,
            tokenizer=options.tokenizer_name_or_path,
            trust_remote_code=args.trust_remote_code,
        )
        if self._source.adapter is not None and self._source.adapter.is_prompt_learning:
            raise InputError(f"{self._source.name} is a soft prompt. Give a whole model, or a LoRA adapter.")
        self._output.refuse_overwriting([self._source.base])
        self._inputs = Inputs(options, args, self._source)
        texts = [text for sample in self._inputs.samples.values() for text in sample.texts]
        row_tokens = max((len(text.ids) for text in texts), default=_FOUND_ROW_TOKENS)
        self._merges = merges_adapter(self._source, options, model_args)
        if isinstance(source := self._source, Checkpoint):
            sizing = Sizing(source, options.left_open, row_tokens, self._resumed, self._merges)
            self._args, self._model_args = sizing.chosen(args, model_args)
            sizing.check_disk(self._output.folder, self._model_args, self._saved_dtype)
        self._finder = Finder(options, self._args, self._inputs, partial(self._load, quantized=True))
        publishes = args.push_to_hub and args.distributed_state.is_main_process
        self._destination = self._open_repository() if publishes else None

    def _open_repository(self) -> Destination:
        args, source = self._args, self._source
        name = args.hub_model_id or Path(args.output_dir).absolute().name
        destination = Destination(name, args.hub_private_repo, args.hub_revision, args.hub_token, args.push_anyway)
        destination = destination.open()
        destination.check_is_not(source.base, source.name if source.is_adapter else None)
        if destination.holds_weights():
            warnings.warn(
                f"{destination.repo_id} already holds a model. It will be replaced, but stays in the repository's "
                "history.",
                stacklevel=2,
            )
        return destination

    @fast_products()
    def run(self) -> Outcome | None:
        """Train, save and measure. Only the main process gets the outcome."""
        with if_out_of_memory(advice(self._args, self._model_args)):
            return self._run()

    def _run(self) -> Outcome | None:
        args, history, inputs = self._args, self._history, self._inputs
        set_cpu_threads(args.device, self._options.cpu_threads, args.world_size)
        self._finder.search(self._source)
        is_main, is_alone = args.distributed_state.is_main_process, args.world_size == 1
        if history and is_main:
            history.begin([] if inputs.raw is None else inputs.raw.to_list(), self._finder.rows)
        if inputs.is_empty:
            lines = [*self._details(), NOTHING_FOUND, *self._files_with_the_text()]
            return Outcome({"nothing_found": True}, lines) if is_main else None
        # A model in memory is asked before it is trained. One on disk is loaded again, once the launch has ended.
        original = self._read_original(self._source.model) if isinstance(self._source, Loaded) and is_main else None
        while True:
            progress, result = self._train()
            if result is None:
                return None
            if history:
                history.check(partial(self._load, result, result.is_adapter), self._examination_of)
            if not (history and is_alone and (rows := history.to_repair())):
                break
            logger.info("Earlier requests have come back. Starting again, with their %s", counted(len(rows), "row"))
            inputs.add(rows)
            self._resumed, self._resuming = None, False
        logger.info("Measuring the original and the result")
        # An adapter sits on the base that it was trained on, quantised or not, and the original is loaded as that is.
        checks, before = original or self._read_original(self._load(self._source, quantized=result.is_adapter))
        return self._measure(checks, before, result, progress)

    @property
    def verdict(self) -> Verdict:
        return self.findings.verdict if self.findings else "inconclusive"

    def publish(self) -> None:
        """Upload the result, if the options ask for that."""
        if self._destination is None or self.findings is None:
            return
        folder, to = self._output.folder, self._destination
        if refusal := to.refusal(folder, Record.load(folder)):
            logger.warning(refusal)
            return
        commit = push(
            folder, to.repo_id, private=to.private, revision=to.revision, token=to.token, push_anyway=to.push_anyway
        )
        logger.info("Published as %s", commit.repo_url)

    def _train(self) -> tuple[Progress | None, Source | None]:
        """Train and save. Only the main process gets the result."""
        source, args, output = self._source, self._args, self._output
        forget = self._inputs.forget(output.template_progress)
        logger.info("Unlearning %s with %s", counted(len(forget), "row"), describe(args))
        if source.is_adapter and self._model_args.use_peft:
            logger.info("The model is an adapter, which is trained further. The --lora_* options have no effect.")
        trainer = build_trainer(source, forget, self._inputs, args, self._model_args, self._options, self._resumed)
        args.distributed_state.wait_for_everyone()  # all have checked the folder
        if args.should_save:
            shutil.rmtree(output.staging, ignore_errors=True)
            if not self._resuming:
                output.delete_checkpoints()
        train(trainer, self._resumed)
        if self._saves:
            save(trainer, output.staging)
        trainer.accelerator.wait_for_everyone()
        trainer.accelerator.end_training()
        progress, merges = trainer.progress, self._merges
        if isinstance(source, Loaded):
            model = trainer.accelerator.unwrap_model(trainer.model, keep_fp32_wrapper=False).eval()
            self.model = merged(model) if merges else model
            self.model.config.use_cache = True  # `Trainer` turned it off
        del trainer
        release_memory()  # a finished trainer holds its model through reference cycles
        if not args.distributed_state.is_main_process:
            return progress, None
        set_cpu_threads(args.device, self._options.cpu_threads, 1)
        if not self._saves:
            return progress, Loaded(self.model, source.tokenizer)
        if merges:
            logger.info("Merging the adapter. Until that is done, it is in %s.", output.staging)
        output.install(finished(output.staging, args, self._model_args, merges, self._saved_dtype))
        logger.info("Saved in %s", output.folder)
        # It is read back from disk, so that the figures are those of what was saved.
        return progress, Checkpoint(str(output.folder), trust_remote_code=args.trust_remote_code)

    @property
    def _saved_dtype(self) -> torch.dtype | None:
        given = self._options.save_dtype
        return self._source.stored_dtype if given == "auto" else getattr(torch, given)

    def _details(self) -> list[str]:
        """What was found, unless a tracker may copy the console."""
        return [] if self._args.report_to or not self._finder.details else ["", "Found:", *self._finder.details]

    def _files_with_the_text(self) -> list[str]:
        options, output = self._options, self._output
        names = [options.forget_name] if isinstance(options.forget_name, str) else options.forget_name or []
        others = (*names, options.found_file, options.ledger, output.template_progress, *output.checkpoints())
        files = [options.forget] * bool(options.forget and not options.replays)
        files += [str(own) for own in others if own and os.path.exists(os.path.expanduser(own))]
        return [holding_the_text(files)] if files else []

    def _load(self, source: Source, quantized: bool) -> PreTrainedModel:
        options = weight_options(self._model_args, self._args.model_init_kwargs, quantized)
        if isinstance(self._source, Loaded):
            options["dtype"] = self._source.model.dtype
        return source.load(**{"device_map": device_map(self._args.device), **options})

    def _examination_of(self, raw: list[dict[str, Any]]) -> Examination:
        batch_size = self._args.per_device_eval_batch_size
        return Examination(self._inputs.formatted(raw), self._source.tokenizer, batch_size=batch_size)

    def _measured(self, model: PreTrainedModel) -> Measurement:
        sizes = self._args.per_device_eval_batch_size, self._options.max_new_tokens
        return measure(model, self._source.tokenizer, self._inputs.samples, *sizes)

    def _read_original(self, model: PreTrainedModel) -> tuple[Examination, Measurement]:
        inputs = self._inputs
        checks = Examination(
            inputs.checked(),
            self._source.tokenizer,
            retain=inputs.samples["retain"].rows if "retain" in inputs.samples else [],
            evaluation=self._score or inputs.evaluation,
            batch_size=self._args.per_device_eval_batch_size,
            seed=self._args.seed,
        )
        checks.read_original(model)
        return checks, self._measured(model)

    def _measure(self, checks: Examination, before: Measurement, result: Source, progress: Progress | None) -> Outcome:
        args, inputs, output, history = self._args, self._inputs, self._output, self._history
        model = self._load(result, quantized=result.is_adapter)
        checks.templates += inputs.templates
        self.findings = found = checks.read_result(model)
        found.earlier = history.earlier() if history else None
        report = Report(inputs.samples, before, self._measured(model), inputs.retain is not None, progress)
        content = {"format_version": FORMAT_VERSION, **report.as_json(), "quick_checks": found.as_json()}
        if not self._saves:
            return Outcome(content, summary(found))

        figures = [*report.lines(), *damage_lines(found.damage)]
        record = replace(Record.load(output.folder), results=figures, verdict=found.verdict)
        write_card(output.folder, record)
        ids, hashes = [entry.id for entry in history.current] if history else [], model_record(result)
        content["settings"] = {
            "method": record.method,
            **record.settings,
            "max_new_tokens": self._options.max_new_tokens,
        }
        write_json(output.results, content := content | {"requests": ids})
        write_certificate(output.certificate, found, hashes, ids, quick=True)
        if history:
            history.end(model_record(self._source), hashes, found.verdict)

        if args.report_to:
            lines = ["", "No answers are shown, because a tracker may copy the console."]
        else:
            lines = [*self._details(), "", *report.examples(), *found.damage.examples(), *leak_examples(found)]
        lines += ["", report.table(), "", *[str(progress)] * bool(progress)]
        lines.append(f"The unlearned {'adapter' if result.is_adapter else 'model'} is in {output.folder}.")
        if result.is_adapter:
            lines.append(
                "Whoever removes the adapter has the original back. Use --merge_adapter for a model to hand on."
            )
        lines.append(f"The results are in {output.results}. {output.certificate} is for the requester.")
        lines += [f"In the ledger, this is {', '.join(ids)}."] * bool(ids)
        return Outcome(content, [*lines, *self._files_with_the_text(), "", *summary(found)])
