"""The steps of `flat-trl unlearn`, in order."""

import os
import shutil
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from accelerate.utils import release_memory
from trl import ModelConfig

from ..auditing.findings import as_lines
from ..auditing.quick import QuickChecks
from ..config import FLATConfig, describe
from ..data.json_files import write_json
from ..devices import use_the_cores, whole_models
from ..publishing.folder import write_card
from ..publishing.hub import Destination, push
from ..publishing.record import Record
from ..recipe.stopping import Progress
from ..training.checkpoints import to_resume
from .inputs import Inputs
from .measure import Measurement, measure
from .options import UnlearnOptions, from_keywords
from .output import Output
from .report import Report, damage_lines
from .source import Source
from .training import build_trainer, merge, train_and_save

Name = str | os.PathLike[str]


def unlearn(model_name_or_path: Name, forget: Name, output_dir: Name, **options: Any) -> dict[str, Any] | None:
    """Do what `flat-trl unlearn` does. Each of its flags is a keyword.

    Returns:
        The content of `_logs/unlearning.json`, or `None` on a process other than the main one.
    """
    required = {"model_name_or_path": model_name_or_path, "forget": forget, "output_dir": output_dir}
    return run(*from_keywords({**required, **options}))


def run(options: UnlearnOptions, args: FLATConfig, model_args: ModelConfig) -> dict[str, Any] | None:
    state, output = args.distributed_state, Output(args.output_dir)
    output.check_spares([model_args.model_name_or_path])
    resuming = str(args.resume_from_checkpoint).lower() not in ("none", "false")
    output.check(options.overwrite_output_dir, resuming)
    checkpoint = to_resume(args.resume_from_checkpoint, args.output_dir)
    source = Source(model_args.model_name_or_path, model_args.model_revision, args, model_args)
    output.check_spares([source.base])
    inputs = Inputs(options, args, source)
    destination = _open_repository(args, source) if args.push_to_hub and state.is_main_process else None
    if args.device.type == "cpu":
        use_the_cores(options.cpu_threads, args.world_size)

    forget = inputs.forget(output.template_progress)
    state.print(f"Unlearning {len(forget)} rows with {describe(args)}", flush=True)
    if source.adapter and model_args.use_peft:
        state.print("The model is an adapter, which is trained further. The --lora_* options have no effect.")
    trainer = build_trainer(source, forget, inputs, args, model_args)
    if options.merge_adapter:
        trainer.args.push_to_hub = False  # checkpoints are adapters
    state.wait_for_everyone()  # all have checked the folder
    if args.should_save:
        shutil.rmtree(output.staging, ignore_errors=True)
        if not resuming:
            output.delete_checkpoints()
    train_and_save(trainer, checkpoint, output.staging)
    progress = trainer.progress
    del trainer
    release_memory()  # a finished trainer holds its model through reference cycles
    if not state.is_main_process:
        return None

    if args.device.type == "cpu":
        use_the_cores(options.cpu_threads, 1)
    with whole_models():
        if options.merge_adapter:
            print(f"Merging the adapter. Until that is done, it is in {output.staging}.", flush=True)
        output.install(merge(output.staging, args, model_args) if options.merge_adapter else output.staging)
        print(f"Saved in {output.folder}. Measuring the original and the result", flush=True)
        results = _report(source, inputs, output, options, args, model_args, progress)
    if destination is not None and options.strict and results["quick_checks"]["verdict"] != "pass":
        print("Nothing was published, because of --strict.")
    elif destination is not None:
        commit = push(
            output.folder,
            destination.repo_id,
            private=args.hub_private_repo,
            revision=args.hub_revision,
            token=args.hub_token,
        )
        print(f"Published as {commit.repo_url}")
    return results


def _open_repository(args: FLATConfig, source: Source) -> Destination:
    name = args.hub_model_id or Path(args.output_dir).absolute().name
    destination = Destination(name, args.hub_private_repo, args.hub_revision, args.hub_token).open()
    destination.check_is_not(source.base, source.adapter)
    if destination.holds_weights():
        warnings.warn(
            f"{destination.repo_id} already holds a model. It will be replaced, but stays in the repository's history.",
            stacklevel=2,
        )
    return destination


def _report(
    source: Source,
    inputs: Inputs,
    output: Output,
    options: UnlearnOptions,
    args: FLATConfig,
    model_args: ModelConfig,
    progress: Progress | None,
) -> dict[str, Any]:
    batch_size = args.per_device_eval_batch_size
    checks = QuickChecks(inputs.samples["forget"], source.tokenizer, batch_size, options.max_new_tokens, args.seed)

    def measured(model: Source, quantized: bool) -> Measurement:
        if args.device.type != "cpu":
            release_memory()  # how a model is spread depends on what is free
        loaded = model.load(quantized, spread=True)
        loaded = loaded.to(args.device) if args.device.type == "mps" else loaded  # where nothing is spread
        measurement = measure(loaded, source.tokenizer, inputs.samples, batch_size, options.max_new_tokens)
        checks.examine(loaded, measurement)
        return measurement

    # The result is read back from disk, so that the figures are those of what was saved.
    result = Source(str(output.folder), None, args, model_args)
    before, after = measured(source, quantized=True), measured(result, quantized=result.adapter is not None)
    report = Report(inputs.samples, before, after, inputs.retain is not None, progress)
    checks.findings.leak_rate = progress.leak_rate if progress else 0.0
    damage = checks.findings.damage
    assert damage is not None
    record = replace(Record.load(output.folder), results=[*report.lines(), *damage_lines(damage)])
    write_card(output.folder, record)
    settings = {"method": record.method, **record.settings, "max_new_tokens": options.max_new_tokens}
    results = {**report.as_json(), "settings": settings, "quick_checks": checks.findings.as_json()}
    write_json(output.results, results)

    if args.report_to:
        print("\nNo answers are shown, because a tracker may copy the console.")
    else:
        print("", *report.examples(), *damage.examples(), sep="\n")
    print("", report.table(), "", *report.hints(), sep="\n")
    print(f"The unlearned {'adapter' if result.adapter else 'model'} is in {output.folder}.")
    if result.adapter:
        print("Whoever removes the adapter has the original model back. Use --merge_adapter for a model to hand on.")
    print(f"The results are in {output.results}.")
    print("", "Quick checks:", *as_lines(checks.findings), sep="\n")
    return results
