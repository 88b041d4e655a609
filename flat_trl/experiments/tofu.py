"""What `examples/benchmarks/tofu_experiment.py` needs around its trainer: data, cached models and a report."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from accelerate.utils import release_memory

from ..cache import cache_key
from ..config import describe
from ..data.lengths import Limits
from ..data.preference import prepare_dataset
from ..data.tokenization import Encoder
from ..evaluation import tofu
from ..evaluation.tasks.tofu import answer_texts, question_rows, read_retrained_logs
from ..evaluation.tofu.benchmark import Row
from ..evaluation.tofu.logs import FILE_NAME, Logs
from ..evaluation.tofu.measure import encode_sets
from ..methods import method_of
from ..models.adapters import merged
from ..models.devices import set_cpu_threads
from ..outputs import LOGS_FOLDER, MODEL_FILES, check_output_folder, write_versioned
from ..trainer import FLATTrainer
from ..training.step_bar import use_step_bar
from . import tofu_report
from .model_store import ModelStore
from .options import with_templates
from .tofu_options import parse

logger = logging.getLogger(__name__)

RESULTS_VERSION = 1

_SAMPLE_NOTE = (
    "This is the packaged sample of invented authors, not the TOFU benchmark. To run the benchmark, add\n"
    "  --dataset_name locuslab/TOFU --config examples/configs/tofu_distilgpt2_cpu.yaml\n"
    "or, on a GPU, one of the other configs in examples/configs/."
)
_RECORDED = (
    "preset",
    "divergence",
    "learning_rate",
    "num_train_epochs",
    "train_batch_size",
    "gradient_accumulation_steps",
    "seed",
)
_SLOW_ON_A_CPU = 1000  # rows to fine-tune on


class TofuExperiment:
    """The constructor reads the command line, and checks the output folder, the models' names and every row.

    Attributes:
        options, args, model_args: The example's own flags, a `FLATConfig`, and TRL's `ModelConfig`.
        benchmark: What `tofu.load_benchmark` returns.
        forget_dataset: Its forget rows for a trainer, with templates.
        retain_dataset: Its retain rows, if the method cannot do without them.
        retrained_logs: Those of `--retain_logs`, if given.
    """

    def __init__(self, argv: Sequence[str] | None = None) -> None:
        self.options, self.args, self.model_args = options, args, _ = parse(argv)
        check_output_folder(Path(args.output_dir), () if args.resume_from_checkpoint else MODEL_FILES, "a model")
        self.benchmark = benchmark = tofu.load_benchmark(
            options.dataset_name,
            options.forget_split,
            max_forget_rows=options.max_forget_rows,
            max_retain_rows=options.max_retain_rows,
            max_eval_rows=options.max_eval_rows,
        )
        self.retrained_logs = read_retrained_logs(options.retain_logs, benchmark) if options.retain_logs else None
        if options.dataset_name is None:
            logger.info(_SAMPLE_NOTE)
        set_cpu_threads(args.device, options.cpu_threads, args.world_size)

        self._store = ModelStore(options, args, self.model_args)
        self.tokenizer = self._store.tokenizer
        self._encoder = Encoder(self.tokenizer)
        self._form = options.form().resolve(self.tokenizer)
        self._questions = encode_sets(benchmark, self._encoder, self._form, self._store.context)
        self.forget_dataset = with_templates(question_rows(benchmark.forget, self._form), "idk", args)
        self.retain_dataset = question_rows(benchmark.retain, self._form) if method_of(args).needs_retain else None
        limits = Limits(args.max_length, args.truncation_mode, self._store.context)
        prepare_dataset(self.forget_dataset, options.forget_split, self._encoder, limits)

    def finetune(self, label: str, rows: list[Row]) -> str:
        """The folder of the base model fine-tuned on TOFU's `rows`. It is trained unless it is cached."""
        if self.args.device.type == "cpu" and len(rows) > _SLOW_ON_A_CPU:
            logger.info("Fine-tuning on %d rows takes hours on a CPU. Try --max_retain_rows 80.", len(rows))
        folder = self._store.finetuned("tofu", label, answer_texts(rows, self._encoder, self._form))
        release_memory()
        return folder

    def load_options(self, name: str) -> dict[str, Any]:
        """The `model_init_kwargs` for one of the models."""
        return self._store.load_options(name)

    def follow(self, trainer: FLATTrainer) -> None:
        """Say what the trainer is about to do, and show its steps as a bar."""
        logger.info("Unlearning %d rows with %s", len(self.forget_dataset), describe(trainer.args))
        use_step_bar(trainer)
        self.args = trainer.args  # with the rate and the length that it derived

    def merge(self, adapter: str, folder: Path) -> None:
        """Save the model with its `adapter` merged in."""
        merged(self._store.load(adapter)).save_pretrained(folder)
        self.tokenizer.save_pretrained(folder)

    def evaluate(self, label: str, name: str) -> Logs:
        """Evaluate a saved model. The logs of a cached model are cached with it."""
        file = None
        if Path(name).parent == self._store.cache:
            key = cache_key(self._questions, self.options.max_new_tokens, self.load_options(name))
            file = Path(name) / "logs" / f"{key}.json"
            if file.exists():
                return tofu.load_logs(file)
        logger.info("Evaluating the %s model", label)
        logs = tofu.evaluate(
            self._store.load(name, self.args.device),
            self.tokenizer,
            self.benchmark,
            prompt_format=self._form.pattern,
            system_prompt=self._form.system_prompt,
            chat_template_kwargs=self._form.chat_template_kwargs,
            batch_size=self.args.per_device_eval_batch_size,
            max_new_tokens=self.options.max_new_tokens,
        )
        if file is not None:
            tofu.save_logs(logs, file)
        return logs

    def report(self, logs: dict[str, Logs]) -> str:
        """Save the logs of the `original`, `unlearned` and any `retrained` model and describe them."""
        folder = Path(self.args.output_dir)
        for name, log in logs.items():
            tofu.save_logs(log, folder / LOGS_FOLDER / name / FILE_NAME)
        results = {name: tofu.summarize(log, logs.get("retrained")) for name, log in logs.items()}
        training = {name: getattr(self.args, name) for name in _RECORDED}
        settings = {**asdict(self.options), **asdict(self.model_args), **training}
        questions = {name: len(rows) for name, rows in self.benchmark.questions.items()}
        content = {"settings": settings, "questions": questions, "results": results}
        write_versioned(folder / LOGS_FOLDER / "results.json", RESULTS_VERSION, content)

        lines = [f"\n{tofu_report.table(results)}\n"]
        lines.append("Questions: " + ", ".join(f"{count} {name}" for name, count in questions.items()) + "\n")
        if self.args.report_to:
            lines.append("No answers are shown, because a tracker may copy the console.")
        else:
            for name, count in (("forget", 4), ("retain", 2)):
                asked = [row["question"] for row in self.benchmark.questions[name]]
                lines.append(tofu_report.answers(logs["original"], logs["unlearned"], name, asked, count) + "\n")
        lines += tofu_report.hints(results)
        lines.append(f"The unlearned {'adapter' if self.model_args.use_peft else 'model'} is in {folder}.")
        lines.append(f"Results and logs are in {folder / LOGS_FOLDER}. They hold the answers to forget.")
        if self.options.dataset_name is None:
            lines.append(_SAMPLE_NOTE)
        return "\n".join(lines)
