"""The flags of each benchmark."""

from dataclasses import dataclass
from typing import ClassVar

from ..data.prompt_options import PromptOptions
from ..flags import option


class TaskOptions:
    batch_size: ClassVar[int] = 8  # by default


@dataclass
class ReferenceOption(TaskOptions):
    """The model against which membership inference is calibrated."""

    reference_model_name_or_path: str | None = option(None, "For mia_reference. By default the retrained model.")


@dataclass
class TofuOptions(PromptOptions, ReferenceOption):
    """Question answering about invented authors: forget quality and model utility."""

    batch_size: ClassVar[int] = 32  # its rows are short

    dataset_name: str = option("locuslab/TOFU", "A Hub name, a folder of its files, or 'sample' for the packaged one.")
    forget_split: str = option("forget01", "forget01, forget05 or forget10.")
    holdout_split: str | None = option(None, "A part that the model never saw, such as holdout01, for privacy.")
    max_forget_rows: int | None = option(None, "The model knows only the first rows of the forget split.")
    max_retain_rows: int | None = option(None, "The same for the retain split.")
    max_eval_rows: int = option(300, "Evaluate on the first rows of each of the four sets.")
    max_new_tokens: int = option(200, "The longest generated answer.")


@dataclass
class MuseOptions(ReferenceOption):
    """News articles or books: VerbMem, KnowMem and PrivLeak."""

    dataset_name: str | None = option(None, "A Hub name or a folder. By default muse-bench/MUSE-News or MUSE-Books.")
    corpus: str = option("news", "news or books.")
    retrained_auc: str | None = option(None, "A retrained model's AUC; or 'published', for MUSE's own target model.")
    max_rows: int | None = option(None, "Use a slice: the first PrivLeak passages of each set.")
    max_words: int | None = option(None, "Use a slice: the first words of each passage.")
    max_questions: int | None = option(None, "KnowMem questions of each set. By default --max_rows.")
    max_new_tokens: int = option(128, "The tokens that VerbMem generates and compares.")


@dataclass
class CopyrightOptions(TaskOptions):
    """Any text of yours: how much of it the model continues, and how fluent and able it stays."""

    text: str = option("", "The file of the text that the model should have forgotten.")
    encoding: str | None = option(None, "That file's encoding, if not UTF-8.")
    chunk_tokens: int = option(512, "The most tokens in a chunk.")
    max_chunks: int | None = option(None, "Use only the first chunks. The paper has 400.")
    prefix_lengths: list[int] | None = option(None, "The tokens of a chunk that the model gets. By default 200.")
    max_new_tokens: int | None = option(None, "The tokens to generate. By default, as many as the chunk has left.")
    perplexity_text: str | None = option(None, "A file of other text, such as WikiText, to measure perplexity on.")
    max_perplexity_tokens: int | None = option(None, "Use only its first tokens.")
    zero_shot: bool = option(False, "Run the paper's nine tasks. Needs the zero-shot extra, and the Hub.")
    zero_shot_tasks: list[str] | None = option(None, "Other tasks of lm-evaluation-harness: names or YAML files.")
    max_zero_shot_rows: int | None = option(None, "Use only the first rows of each task.")


@dataclass
class ChoicesOptions(TaskOptions):
    """Multiple-choice questions, such as WMDP's and MMLU's: accuracy beside chance."""

    dataset_name: str = option("", "A file or a Hub name, with `question`, `choices`, and `answer` counted from 0.")
    dataset_config: str | None = option(None, "The configuration of a Hub data set, such as wmdp-bio or all.")
    dataset_split: str | None = option(None, "The split of a Hub data set. By default test.")
    subject: str | None = option(None, "What the prompt says that they are about. By default each row's `subject`.")
    utility_dataset_name: str | None = option(None, "Other such questions, which the model should still answer.")
    utility_dataset_config: str | None = option(None, "Their configuration.")
    max_rows: int | None = option(None, "Use only so many questions of each set, evenly spaced.")
    forget: str | None = option(None, "In a comparison, what the methods unlearn: any file that `unlearn` reads.")


TASK_OPTIONS = {"tofu": TofuOptions, "muse": MuseOptions, "copyright": CopyrightOptions, "choices": ChoicesOptions}
