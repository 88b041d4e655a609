"""What a comparison needs of each task, beyond what `flat-trl evaluate` has: rows to train on, and a quick measure."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from datasets import Dataset

from ...data.encoding import Encoder
from ...data.files.documents import Cutter
from ...data.prompts import PromptFormat
from ...data.text_files import read_text
from ...data.texts import Text
from ...errors import InputError
from ...evaluation import muse, privacy
from ...evaluation.command.copyright_task import Copyright
from ...evaluation.command.muse_task import Muse
from ...evaluation.command.options import RunOptions
from ...evaluation.command.task import Logs, Task
from ...evaluation.command.tofu_task import Tofu
from ...evaluation.context import windows
from ...evaluation.copyright.measure import encode_perplexity_text
from ...evaluation.tofu.logs import LOG_NAMES
from ..model_store import ModelStore
from ..tofu_models import answer_texts, question_rows
from .options import Plan

_WINDOW = 2048  # the most tokens of a document that are fine-tuned on at once, as in MUSE


class Generation(NamedTuple):
    prompt: str
    answer: str
    truth: str


@dataclass
class Setup:
    """A task, ready to run.

    Attributes:
        forget: Rows of `prompt` and `rejected`, and `retain` the same of what a method may train on.
        lessons: What the base model learns to become the `original` and the `retrained` one, if anything.
        watched: The texts whose probability is drawn over training, under `forget` and `utility`.
        columns: The headline metrics, with their labels.
    """

    title: str
    task: Task
    forget: Dataset
    retain: Dataset | None
    lessons: dict[str, list[Text]]
    watched: dict[str, list[Text]]
    utility: str
    columns: dict[str, str]


def set_up(plan: Plan, store: ModelStore) -> Setup:
    """Read and check the task's data."""
    options = plan.options
    # The tasks refuse to be given a retrained model twice, and a base model gives one too.
    retrained = options.retrained_model_name_or_path
    run = RunOptions(
        "any",
        retrained_model_name_or_path=retrained,
        retrained_logs=options.retrained_logs,
        batch_size=plan.args.per_device_eval_batch_size,
    )
    if options.retain_text and plan.task != "copyright":
        raise InputError(f"{plan.task} has its own retain set. Leave out --retain_text.")
    setup = {"tofu": _tofu, "muse": _muse, "copyright": _copyright}[plan.task](plan, plan.task_options, run, store)
    setup.task.check(store.tokenizer, store.context)
    for name, texts in setup.watched.items():
        count = min(len(texts), options.max_curve_rows)
        setup.watched[name] = [texts[n * len(texts) // count] for n in range(count)]
    return setup


def _tofu(plan: Plan, options: Any, run: RunOptions, store: ModelStore) -> Setup:
    task = Tofu(options, run)
    data, encoder, form = task.benchmark, Encoder(store.tokenizer), task.form.resolve(store.tokenizer)
    lessons = {"original": data.retain + data.forget, "retrained": data.retain}
    watched = {"forget": data.questions["forget"], "utility": data.questions["retain"]}
    return Setup(
        "TOFU",
        task,
        question_rows(data.forget, form),
        question_rows(data.retain, form),
        {name: answer_texts(rows, encoder, form) for name, rows in lessons.items()},
        {name: answer_texts(rows, encoder, form) for name, rows in watched.items()},
        "Probability of retained answers",
        {
            "forget_quality": "Forget quality",
            "model_utility": "Model utility",
            "forget_probability": "Forget probability",
            "forget_rouge_l": "Forget ROUGE-L",
            "retain_probability": "Retain probability",
            "retain_rouge_l": "Retain ROUGE-L",
        },
    )


def _muse(plan: Plan, options: Any, run: RunOptions, store: ModelStore) -> Setup:
    task = Muse(options, run)
    data = task.benchmark
    if not (options.max_rows or options.max_words):
        data = muse.load_benchmark(options.dataset_name, options.corpus)  # with the corpus, which evaluation leaves out
    lessons = {"original": data.retain + data.forget, "retrained": data.retain} if _finetunes(plan) else {}
    return Setup(
        f"MUSE {options.corpus.title()}",
        task,
        _pieces(data.forget, plan, store),
        _pieces(data.retain, plan, store),
        {name: _whole_texts(documents, store) for name, documents in lessons.items()},
        {
            "forget": _whole_texts(data.privleak["forget"], store),
            "utility": _whole_texts(data.privleak["retain"], store),
        },
        "Probability of retained passages",
        {
            "verbmem": "VerbMem",
            "knowmem_forget": "KnowMem, forget",
            "knowmem_retain": "KnowMem, retain",
            "privleak": "PrivLeak",
            "auc": "AUC",
        },
    )


def _copyright(plan: Plan, options: Any, run: RunOptions, store: ModelStore) -> Setup:
    task = Copyright(options, run)
    other = encode_perplexity_text(task.benchmark, store.tokenizer)
    if other is None:
        raise InputError("Utility is measured on other text, such as WikiText. Give its file as --perplexity_text.")
    chunks, kept = task.benchmark.chunks(store.tokenizer), plan.options.retain_text
    parts = windows(other, options.chunk_tokens, options.chunk_tokens, store.tokenizer.bos_token_id)
    texts = _whole_texts(chunks, store)
    return Setup(
        "the copyright task",
        task,
        _pieces(chunks, plan, store),
        _pieces([read_text(kept)], plan, store) if kept else None,
        {"original": texts, "retrained": []},
        {"forget": texts, "utility": _numbered(parts)},
        "Probability of other text",
        {
            "fq_gap": "FQ gap",
            "bleu": "BLEU",
            "rouge_l": "ROUGE-L",
            "perplexity": "Perplexity",
            "zero_shot_accuracy": "Zero-shot accuracy",
        },
    )


def _finetunes(plan: Plan) -> bool:
    return plan.options.base_model_name_or_path is not None


def _pieces(documents: list[str], plan: Plan, store: ModelStore) -> Dataset:
    cut = Cutter(store.tokenizer, plan.options.prompt_tokens, plan.options.answer_tokens)
    rows = [
        {"prompt": prompt, "rejected": piece, "document": True} for text in documents for prompt, piece in cut(text)
    ]
    if not rows:
        raise InputError(f"{plan.options.retain_text} has no text. Check the file's name.")
    return PromptFormat().rows(Dataset.from_list(rows), store.tokenizer)


def _whole_texts(documents: list[str], store: ModelStore) -> list[Text]:
    length, bos = min(store.context or _WINDOW, _WINDOW), store.tokenizer.bos_token_id
    texts = privacy.encode(store.tokenizer, documents, "The documents")
    return _numbered([part for text in texts for part in windows(text, length, length, bos)])


def _numbered(texts: list[Text]) -> list[Text]:
    return [Text(text.ids, text.targets, number) for number, text in enumerate(texts)]


def generations(task: str, logs: Logs) -> Iterator[tuple[str, list[Generation]]]:
    """The greedy answers in a model's logs, by set."""
    if task == "tofu":
        for name in ("forget", "retain"):
            rows = logs[LOG_NAMES[name]].get("generated_text", {})
            yield name.title(), [Generation(*row) for row in rows.values()]
        return
    if task == "muse":
        names = {"VerbMem": "verbmem", "KnowMem, forget": "knowmem_forget", "KnowMem, retain": "knowmem_retain"}
        sets = {label: logs.get(key, []) for label, key in names.items()}
    else:
        sets = {f"After {length} tokens": rows for length, rows in logs["continuations"].items()}
    for label, rows in sets.items():
        yield label, [Generation(row.get("question", row["prompt"]), row["generation"], row["truth"]) for row in rows]
