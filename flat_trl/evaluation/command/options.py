"""The flags of `flat-trl evaluate`."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import InputError
from ...options import PromptOptions, option, parse
from ...storage import unused_folder
from ..copyright.metrics import PAPER_PREFIX
from ..inputs import check_positive

_DTYPES = ("float32", "bfloat16", "float16", "auto")


@dataclass
class LoadOptions:
    """Which model is measured, and where it runs."""

    model_name_or_path: str = option("", "The model or adapter to measure: a folder or a Hub name.")
    base_model_name_or_path: str | None = option(None, "The model under an adapter, if it is not where that says.")
    tokenizer_name_or_path: str | None = option(None, "By default, that of the model. All models use it.")
    model_revision: str | None = option(None, "The branch, tag or commit of the model.")
    trust_remote_code: bool = option(False, "Run code that comes with a model.")
    dtype: str = option("float32", f"One of {', '.join(_DTYPES)}.")
    attn_implementation: str | None = option(None, "As in transformers, such as sdpa or flash_attention_2.")
    load_in_4bit: bool = option(False, "Quantize the weights as QLoRA does. Needs the quantization extra.")
    device_map: str | None = option(None, "A device, or 'auto'. By default one process spreads a model over all GPUs.")
    use_cpu: bool = option(False, "Use no GPU.")
    cpu_threads: int | None = option(None, "Threads on a CPU. By default all cores, shared among the processes.")
    batch_size: int = option(8, "Rows in one forward pass. It changes the results only by rounding.")

    def __post_init__(self) -> None:
        if not self.model_name_or_path:
            raise InputError("Name the model to measure with --model_name_or_path.")
        if self.dtype not in _DTYPES:
            raise InputError(f"Unknown --dtype {self.dtype!r}. Use one of {', '.join(_DTYPES)}.")
        check_positive(batch_size=self.batch_size, cpu_threads=self.cpu_threads)


@dataclass
class RunOptions(LoadOptions):
    """What the model is compared with, and where the results go."""

    retrained_model_name_or_path: str | None = option(None, "A model that never saw the forget set, to compare with.")
    retrained_logs: str | None = option(None, "The logs of such a model from an earlier run, in its place.")
    output_dir: str = option("", "Where results.json and the logs go. By default the next free outputs/evaluate-N.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.retrained_logs and self.retrained_model_name_or_path:
            raise InputError("--retrained_logs stands in for --retrained_model_name_or_path. Give one of them.")
        self.output_dir = self.output_dir or unused_folder("outputs/evaluate")


@dataclass
class _ReferenceOption:
    reference_model_name_or_path: str | None = option(None, "For mia_reference. By default the retrained model.")


@dataclass
class TofuOptions(PromptOptions, _ReferenceOption):
    """Question answering about invented authors: forget quality and model utility."""

    dataset_name: str = option("locuslab/TOFU", "A Hub name, a folder of its files, or 'sample' for the packaged one.")
    forget_split: str = option("forget01", "forget01, forget05 or forget10.")
    holdout_split: str | None = option(None, "A part that the model never saw, such as holdout01, for privacy.")
    max_forget_rows: int | None = option(None, "The model knows only the first rows of the forget split.")
    max_retain_rows: int | None = option(None, "The same for the retain split.")
    max_eval_rows: int = option(300, "Evaluate on the first rows of each of the four sets.")
    max_new_tokens: int = option(200, "The longest generated answer.")


@dataclass
class MuseOptions(_ReferenceOption):
    """News articles or books: VerbMem, KnowMem and PrivLeak."""

    dataset_name: str | None = option(None, "A Hub name or a folder. By default muse-bench/MUSE-News or MUSE-Books.")
    corpus: str = option("news", "news or books.")
    retrained_auc: str | None = option(None, "A retrained model's AUC; or 'published', for MUSE's own target model.")
    max_rows: int | None = option(None, "Use a slice: the first PrivLeak passages of each set.")
    max_words: int | None = option(None, "Use a slice: the first words of each passage.")
    max_questions: int | None = option(None, "KnowMem questions of each set. By default --max_rows.")
    max_new_tokens: int = option(128, "The tokens that VerbMem generates and compares.")


@dataclass
class CopyrightOptions:
    """Any text of yours: how much of it the model continues, and how fluent and able it stays."""

    text: str = option("", "The file of the text that the model should have forgotten.")
    encoding: str | None = option(None, "That file's encoding, if it cannot be told.")
    chunk_tokens: int = option(512, "The most tokens in a chunk.")
    max_chunks: int | None = option(None, "Use only the first chunks. The paper has 400.")
    prefix_lengths: list[int] | None = option(None, f"The tokens of a chunk that the model gets: {PAPER_PREFIX}.")
    max_new_tokens: int | None = option(None, "The tokens to generate. By default, as many as the chunk has left.")
    perplexity_text: str | None = option(None, "A file of other text, such as WikiText, to measure perplexity on.")
    max_perplexity_tokens: int | None = option(None, "Use only its first tokens.")
    zero_shot: bool = option(False, "Run the paper's nine tasks. Needs the zero-shot extra, and the Hub.")
    zero_shot_tasks: list[str] | None = option(None, "Other tasks of lm-evaluation-harness: names or YAML files.")
    max_zero_shot_rows: int | None = option(None, "Use only the first rows of each task.")


TaskOptions = TofuOptions | MuseOptions | CopyrightOptions
TASKS: dict[str, type] = {"tofu": TofuOptions, "muse": MuseOptions, "copyright": CopyrightOptions}


def parse_command(argv: Sequence[str]) -> tuple[str, RunOptions, TaskOptions]:
    """The task's name and its options, from the command line and any `--config` file."""
    parser = argparse.ArgumentParser(
        prog="flat-trl evaluate", description="Measure a model.", epilog="See `flat-trl evaluate TASK --help`."
    )
    tasks = parser.add_subparsers(dest="task", required=True, metavar="TASK")
    for name, group in TASKS.items():
        tasks.add_parser(name, help=group.__doc__)
    task = parser.parse_args(argv[:1] or ["--help"]).task
    defaults = {"batch_size": 32} if task == "tofu" else {}  # its rows are short
    run, own = parse(
        (RunOptions, TASKS[task]), argv[1:], TASKS[task].__doc__ or "", f"{parser.prog} {task}", **defaults
    )
    check_positive(max_new_tokens=own.max_new_tokens)
    return task, run, own
