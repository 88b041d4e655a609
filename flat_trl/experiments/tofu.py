"""The TOFU experiment: fine-tune, unlearn, evaluate, save."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from accelerate.utils import release_memory
from trl import ModelConfig, get_peft_config, get_quantization_config

from .. import cli
from ..config import FLATConfig, describe
from ..data.json_files import write_json
from ..devices import use_the_cores, whole_models
from ..evaluation import tofu
from ..evaluation.tofu.benchmark import Benchmark
from ..evaluation.tofu.logs import FILE_NAME, Logs, read_set
from ..evaluation.tofu.metrics import check_same_questions
from ..storage import LOGS_FOLDER, check_output_folder
from ..trainer import FLATTrainer
from . import tofu_report
from .tofu_models import TofuModels
from .tofu_options import TofuOptions, parse

RESULTS_VERSION = 1

_SAMPLE_NOTE = (
    "This is the packaged sample of invented authors, not the TOFU benchmark. To run the benchmark, add\n"
    "  --dataset_name locuslab/TOFU --config examples/configs/tofu_distilgpt2_cpu.yaml\n"
    "or, on a GPU, one of the other recipes in examples/configs/."
)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the experiment. A mistake in the options or the data ends it with a message, not a traceback."""
    cli.run(lambda: run(*parse(argv)))


def run(options: TofuOptions, args: FLATConfig, model_args: ModelConfig) -> None:
    state = args.distributed_state
    check_output_folder(Path(args.output_dir), resuming=bool(args.resume_from_checkpoint))
    benchmark = tofu.load_benchmark(
        options.dataset_name,
        options.forget_split,
        max_forget_rows=options.max_forget_rows,
        max_retain_rows=options.max_retain_rows,
        max_eval_rows=options.max_eval_rows,
    )
    retain_logs = _published_logs(options.retain_logs, benchmark) if options.retain_logs else None
    if options.dataset_name is None:
        state.print(_SAMPLE_NOTE)
    if args.device.type == "cpu":
        use_the_cores(options.cpu_threads, args.world_size)
        if len(benchmark.retain) > 1000 and options.base_model_name_or_path:
            state.print(f"Fine-tuning on {len(benchmark.retain)} rows takes hours on a CPU. Try --max_retain_rows 80.")
    models = TofuModels(options, args, model_args, benchmark)

    original = model_args.model_name_or_path or models.taught("original", benchmark.retain + benchmark.forget)
    retrained = options.retrained_model_name_or_path
    if not (retrained or retain_logs) and options.base_model_name_or_path:
        retrained = models.taught("retrained", benchmark.retain)
    _unlearn(models, original)
    if not state.is_main_process:
        return

    # The unlearned model is read back from disk, so that the figures are those of what was saved.
    if options.merge_adapter:
        with whole_models():
            models.load(args.output_dir).merge_and_unload().save_pretrained(Path(args.output_dir) / "merged")
        models.tokenizer.save_pretrained(Path(args.output_dir) / "merged")
    logs = {"original": models.logs("original", original), "unlearned": models.logs("unlearned", args.output_dir)}
    if retrained:
        logs["retrained"] = models.logs("retrained", retrained)
    elif retain_logs:
        logs["retrained"] = retain_logs
    _report(logs, benchmark, options, args, model_args)


def _published_logs(path: str, benchmark: Benchmark) -> Logs:
    logs = tofu.load_logs(path)
    ours = {str(number): {"truth": row["answer"]} for number, row in enumerate(benchmark.questions["forget"])}
    for name in benchmark.questions:
        theirs = read_set(logs, name, path)
        if name == "forget":
            check_same_questions(ours, theirs, path)
    return logs


def _unlearn(models: TofuModels, original: str) -> None:
    args, model_args = models.args, models.model_args
    args.distributed_state.print(f"Unlearning {len(models.forget_dataset)} rows with {describe(args)}")
    release_memory()
    given, args.model_init_kwargs = args.model_init_kwargs, models.load_options(original)
    trainer = FLATTrainer(
        original,
        args=args,
        train_dataset=models.forget_dataset,
        processing_class=models.tokenizer,
        quantization_config=get_quantization_config(model_args),
        peft_config=get_peft_config(model_args),
    )
    args.model_init_kwargs = given
    trainer.train(resume_from_checkpoint=args.resume_from_checkpoint)
    if trainer.progress and trainer.progress.reason == "forgotten":  # the trainer warns of the other reasons
        args.distributed_state.print(trainer.progress)
    trainer.model.config.use_cache = True  # `Trainer` turned it off
    trainer.save_model()
    trainer.end()


def _report(
    logs: dict[str, Logs], benchmark: Benchmark, options: TofuOptions, args: FLATConfig, model_args: ModelConfig
) -> None:
    folder = Path(args.output_dir)
    for name, log in logs.items():
        tofu.save_logs(log, folder / LOGS_FOLDER / name / FILE_NAME)
    results = {name: tofu.summarize(log, logs.get("retrained")) for name, log in logs.items()}
    training = (
        "preset",
        "divergence",
        "learning_rate",
        "num_train_epochs",
        "train_batch_size",
        "gradient_accumulation_steps",
        "seed",
    )
    settings = {**asdict(options), **asdict(model_args), **{name: getattr(args, name) for name in training}}
    questions = {name: len(rows) for name, rows in benchmark.questions.items()}
    write_json(
        folder / LOGS_FOLDER / "results.json",
        {"format_version": RESULTS_VERSION, "settings": settings, "questions": questions, "results": results},
    )

    print(f"\n{tofu_report.table(results)}\n")
    print("Questions: " + ", ".join(f"{count} {name}" for name, count in questions.items()) + "\n")
    if args.report_to:
        print("No answers are shown, because a tracker may copy the console.")
    else:
        for name, count in (("forget", 4), ("retain", 2)):
            asked = [row["question"] for row in benchmark.questions[name]]
            print(tofu_report.answers(logs["original"], logs["unlearned"], name, asked, count) + "\n")
    for hint in tofu_report.hints(results):
        print(hint)
    print(f"The unlearned {'adapter' if model_args.use_peft else 'model'} is in {folder}.")
    print(f"Results and logs are in {folder / LOGS_FOLDER}. They hold the answers to forget.")
    if options.dataset_name is None:
        print(_SAMPLE_NOTE)
