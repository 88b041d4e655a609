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
from ..display import Outcome, counted
from ..errors import InputError
from ..evaluation.forget_set import measure
from ..methods.auto.stopping import Progress
from ..models.devices import device_map, set_cpu_threads
from ..models.loading import Checkpoint, weight_options
from ..models.memory import if_out_of_memory
from ..models.products import fast_products
from ..outputs import write_versioned
from ..publishing.folder import write_card
from ..publishing.hub import Destination, push
from ..publishing.record import Record
from ..training.checkpoints import to_resume
from ..verdict.examination import Examination
from ..verdict.findings import Findings, Verdict
from ..verdict.summary import leak_examples, summary
from .finding import Finder
from .inputs import Inputs
from .options import UnlearnOptions, from_keywords
from .output import Output
from .report import FORMAT_VERSION, Report, damage_lines
from .sizing import advice, sized
from .training import build_trainer, finished, train_and_save

logger = logging.getLogger(__name__)

Name = str | os.PathLike[str]

_FOUND_ROW_TOKENS = 100
_NOTHING_FOUND = (
    "Nothing was found to forget, so the model is unchanged and none was saved. Other questions, or another "
    "--prompt_format, may still draw something out: give those as rows."
)


def unlearn(
    model_name_or_path: Name, forget: Name = "", output_dir: Name = "", **options: Any
) -> dict[str, Any] | None:
    """Do what `flat-trl unlearn` does. Each of its flags is a keyword, and `forget_name` is a name or a list.

    It logs its stages to the logger `flat_trl`, and a verdict other than a pass as a warning.

    Returns:
        The content of `_logs/unlearning.json`, or `None` on a process other than the main one. If the model knows
        nothing of the names or records, nothing is saved and it is `{"nothing_found": True}`.
    """
    required = {"model_name_or_path": model_name_or_path, "forget": forget, "output_dir": output_dir}
    unlearning = Unlearning(*from_keywords({**required, **options}))
    if (outcome := unlearning.run()) is None:
        return None
    if unlearning.verdict != "pass":
        logger.warning("\n".join(summary(unlearning.findings)) if unlearning.findings else _NOTHING_FOUND)
    unlearning.publish()
    return outcome.results


class Unlearning:
    """The constructor checks the folder, the model's name, the files and the repository. `run` sets `findings`."""

    findings: Findings | None = None

    def __init__(self, options: UnlearnOptions, args: FLATConfig, model_args: ModelConfig) -> None:
        self._options = options
        self._args = args
        self._model_args = model_args
        self._output = Output(args.output_dir)
        self._output.refuse_overwriting([model_args.model_name_or_path])
        self._resuming = str(args.resume_from_checkpoint).lower() not in ("none", "false")
        self._output.check(options.overwrite_output_dir, self._resuming)
        self._resumed = to_resume(args.resume_from_checkpoint, args.output_dir)
        self._source = Checkpoint(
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
        self._args, self._model_args = sized(
            args, model_args, self._source, options.left_open, row_tokens, self._resumed
        )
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
        options, args, output = self._options, self._args, self._output
        set_cpu_threads(args.device, options.cpu_threads, args.world_size)
        self._finder.search(self._source)
        is_main = args.distributed_state.is_main_process
        if self._inputs.is_empty:
            return Outcome({"nothing_found": True}, [*self._details(), _NOTHING_FOUND]) if is_main else None
        progress = self._train()
        if not is_main:
            return None
        set_cpu_threads(args.device, options.cpu_threads, 1)
        if options.merge_adapter:
            logger.info("Merging the adapter. Until that is done, it is in %s.", output.staging)
        dtype = self._source.stored_dtype if options.save_dtype == "auto" else getattr(torch, options.save_dtype)
        output.install(finished(output.staging, args, self._model_args, options.merge_adapter, dtype))
        logger.info("Saved in %s. Measuring the original and the result", output.folder)
        return self._measure(progress)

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

    def _train(self) -> Progress | None:
        """Train, and save to the staging folder."""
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
        train_and_save(trainer, self._resumed, output.staging)
        progress = trainer.progress
        del trainer
        release_memory()  # a finished trainer holds its model through reference cycles
        return progress

    def _saved(self, folder: Path) -> Checkpoint:
        return Checkpoint(str(folder), trust_remote_code=self._args.trust_remote_code)

    def _details(self) -> list[str]:
        """What was found, unless a tracker may copy the console."""
        return [] if self._args.report_to or not self._finder.details else ["", "Found:", *self._finder.details]

    def _load(self, checkpoint: Checkpoint, quantized: bool) -> PreTrainedModel:
        options = weight_options(self._model_args, self._args.model_init_kwargs, quantized)
        return checkpoint.load(**{"device_map": device_map(self._args.device), **options})

    def _measure(self, progress: Progress | None) -> Outcome:
        args, inputs, output = self._args, self._inputs, self._output
        tokenizer, batch_size, tokens = (
            self._source.tokenizer,
            args.per_device_eval_batch_size,
            self._options.max_new_tokens,
        )
        retain = inputs.samples["retain"].rows if "retain" in inputs.samples else []
        checks = Examination(
            inputs.checked(),
            tokenizer,
            retain=retain,
            templates=inputs.templates,
            batch_size=batch_size,
            seed=args.seed,
        )
        # The result is read back from disk, so that the figures are those of what was saved. An adapter sits on the
        # base that it was trained on, quantised or not, and the original is loaded in the same way.
        result = self._saved(output.folder)
        model = self._load(self._source, quantized=result.is_adapter)
        checks.read_original(model)
        before = measure(model, tokenizer, inputs.samples, batch_size, tokens)
        del model
        model = self._load(result, quantized=result.is_adapter)
        self.findings = checks.read_result(model)
        after, damage = measure(model, tokenizer, inputs.samples, batch_size, tokens), self.findings.damage

        report = Report(inputs.samples, before, after, inputs.retain is not None, progress)
        figures = [*report.lines(), *damage_lines(damage)]
        record = replace(Record.load(output.folder), results=figures, verdict=self.verdict)
        write_card(output.folder, record)
        settings = {"method": record.method, **record.settings, "max_new_tokens": tokens}
        content = {**report.as_json(), "settings": settings, "quick_checks": self.findings.as_json()}
        results = write_versioned(output.results, FORMAT_VERSION, content)

        if args.report_to:
            lines = ["", "No answers are shown, because a tracker may copy the console."]
        else:
            lines = [*self._details(), "", *report.examples(), *damage.examples(), *leak_examples(self.findings)]
        lines += ["", report.table(), "", *[str(progress)] * bool(progress)]
        lines.append(f"The unlearned {'adapter' if result.is_adapter else 'model'} is in {output.folder}.")
        if result.is_adapter:
            lines.append(
                "Whoever removes the adapter has the original back. Use --merge_adapter for a model to hand on."
            )
        if output.checkpoints():
            lines.append("Its checkpoint-* folders give away what was forgotten. Delete them before you hand it on.")
        lines += [f"The results are in {output.results}.", "", *summary(self.findings)]
        return Outcome(results, lines)
