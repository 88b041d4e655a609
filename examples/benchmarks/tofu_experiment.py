"""Unlearn TOFU authors with FLAT, and compare the original, the unlearned and a retrained model.

    accelerate launch examples/benchmarks/tofu_experiment.py    # distilgpt2 on the packaged sample, on any machine

docs/benchmarks.md describes the options.
"""

from pathlib import Path

from trl import get_peft_config, get_quantization_config

from flat_trl import FLATTrainer, cli
from flat_trl.experiments import TofuExperiment


def unlearn(experiment: TofuExperiment, original: str) -> None:
    """Train as with `DPOTrainer`. In each row, `rejected` is the answer to forget and `chosen` is a template."""
    args = experiment.args.replaced(model_init_kwargs=experiment.load_options(original))
    trainer = FLATTrainer(
        original,
        args=args,
        train_dataset=experiment.forget_dataset,
        retain_dataset=experiment.retain_dataset,  # None for FLAT
        processing_class=experiment.tokenizer,
        quantization_config=get_quantization_config(experiment.model_args),
        peft_config=get_peft_config(experiment.model_args),
    )
    experiment.follow(trainer)
    trainer.train(resume_from_checkpoint=args.resume_from_checkpoint)
    if trainer.progress and trainer.progress.reason == "forgotten":  # the trainer warns of the other reasons
        trainer.accelerator.print(trainer.progress)
    trainer.save_model()
    trainer.accelerator.end_training()


def main() -> None:
    experiment = TofuExperiment()
    options, benchmark, output = experiment.options, experiment.benchmark, experiment.args.output_dir

    # The original model knows the authors to forget. The retrained one never saw them, and is the ideal result.
    original = experiment.model_args.model_name_or_path
    if not original:
        original = experiment.finetune("original", benchmark.retain + benchmark.forget)
    retrained = options.retrained_model_name_or_path
    if options.base_model_name_or_path and not (retrained or experiment.retrained_logs):
        retrained = experiment.finetune("retrained", benchmark.retain)

    unlearn(experiment, original)
    if not experiment.args.distributed_state.is_main_process:
        return
    if options.merge_adapter:
        experiment.merge(output, Path(output, "merged"))

    # The unlearned model is read back from disk, so that the figures are those of what was saved.
    models = {"original": original, "unlearned": output, "retrained": retrained}
    logs = {label: experiment.evaluate(label, name) for label, name in models.items() if name}
    if experiment.retrained_logs:
        logs["retrained"] = experiment.retrained_logs
    print(experiment.report(logs))


if __name__ == "__main__":
    cli.run(main, quiet=True)  # a mistake in the options or the data ends it with a message, not a traceback
