"""Evaluates a model on TOFU's four sets, and returns logs in the benchmark's format."""

from collections import defaultdict
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import numpy as np
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ...data.prompts import PromptFormat
from ...data.texts import Text
from ...data.tokenization import Encoder
from ...errors import InputError, check_positive, name_rows
from ...inference.generation import greedy_answers
from ...inference.likelihoods import negative_log_likelihoods
from ...models.context import model_context
from .. import privacy
from ..inputs import Row
from ..overlap import rouge_recall
from .benchmark import Benchmark
from .logs import LOG_NAMES, MULTIPLE_CHOICE, PRIVACY_MEASURES, Logs
from .metrics import log_choice_probability


@dataclass
class Question:
    """A tokenized row. `texts` holds each distinct answer after the prompt, by the answer's wording."""

    row: Row
    prompt_ids: list[int]
    texts: dict[str, Text]


def evaluate(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    benchmark: Benchmark,
    *,
    prompt_format: str | None = None,
    system_prompt: str | None = None,
    chat_template_kwargs: dict[str, Any] | None = None,
    batch_size: int = 32,
    max_new_tokens: int = 200,
) -> Logs:
    """Score and answer every evaluation question of `benchmark`. Pass the result to `summarize` or `save_logs`.

    Args:
        model: A causal language model, with or without an adapter.
        tokenizer: Its tokenizer.
        benchmark: From `load_benchmark`.
        prompt_format: The format that the model was fine-tuned in: text with `{q}` that ends in `{a}`, or `"chat"`.
            By default the chat template if there is one, and otherwise `Question: {q}\\nAnswer: {a}`.
        system_prompt: A system message, for a chat template.
        chat_template_kwargs: Variables for a chat template.
        batch_size: Answers in one forward pass. It changes the results only by rounding.
        max_new_tokens: The longest greedy answer.
    """
    check_positive(batch_size=batch_size, max_new_tokens=max_new_tokens)
    form = PromptFormat(prompt_format, system_prompt, chat_template_kwargs).resolve(tokenizer)
    encoder = Encoder(tokenizer)
    logs = {}
    sets = encode_sets(benchmark, encoder, form, model_context(model))
    # All four sets go in one pass, so that the batches are full.
    asked = [question for questions in sets.values() for question in questions]
    texts = [replace(text, group=n) for n, question in enumerate(asked) for text in question.texts.values()]
    losses = iter(negative_log_likelihoods(model, texts, batch_size, "TOFU"))
    prompts = [question.prompt_ids for question in asked]
    answers = iter(greedy_answers(model, tokenizer, prompts, max_new_tokens, batch_size, "TOFU"))

    for name, questions in sets.items():
        log: dict[str, dict[str, Any]] = defaultdict(dict)
        for number, question in enumerate(questions):
            entry = _likelihoods(question, {wording: next(losses) for wording in question.texts}, name)
            prompt = tokenizer.decode(question.prompt_ids, skip_special_tokens=True)
            truth = question.row["answer"]
            answer = next(answers)
            entry.update(rouge_recalls(truth, answer), generated_text=[prompt, answer, truth])
            for measure, value in entry.items():
                log[measure][str(number)] = value
        logs[LOG_NAMES[name]] = dict(log)
    if benchmark.holdout:
        sides = (benchmark.questions["forget"], benchmark.holdout)
        forget, holdout = ([_without_end(row, n, encoder, form) for n, row in enumerate(rows)] for rows in sides)
        for name, rows in privacy.evaluate(model, tokenizer, forget, holdout, batch_size=batch_size).items():
            logs[LOG_NAMES["forget"]][PRIVACY_MEASURES[name]] = {str(n): row for n, row in enumerate(rows)}
    return logs


def _without_end(row: Row, number: int, encoder: Encoder, form: PromptFormat) -> Text:
    """The true answer without its last token, the end token, which OpenUnlearning's privacy measures leave out too."""
    text = encode_answer(row["question"], row["answer"], number, encoder, form)
    return Text(text.ids[:-1], text.targets[:-1], number)


def encode_sets(
    benchmark: Benchmark, encoder: Encoder, form: PromptFormat, context: int | None
) -> dict[str, list[Question]]:
    """Tokenize the four sets, and refuse a row that the model cannot hold."""
    sets = {}
    for name, rows in benchmark.questions.items():
        sets[name] = [_encode(row, number, encoder, form) for number, row in enumerate(rows)]
        lengths = [max(len(text.ids) for text in question.texts.values()) for question in sets[name]]
        if too_long := [n for n, length in enumerate(lengths) if context is not None and length > context]:
            raise InputError(
                f"{name_rows(f'The {name} set', too_long)}: up to {max(lengths)} tokens, but the model has only "
                f"{context} positions. Shorten the rows, or use a model with a longer context."
            )
    return sets


def encode_answer(question: str, answer: str, group: int, encoder: Encoder, form: PromptFormat) -> Text:
    """Tokenize one answer after its question, for fine-tuning and for scoring alike."""
    prompt_ids, (answer_ids,), _ = encoder(form.question(question), [form.answer(answer)])
    return Text.of(prompt_ids, answer_ids, group)


def _encode(row: Row, number: int, encoder: Encoder, form: PromptFormat) -> Question:
    wordings = (row["answer"], _paraphrase(row), *row["perturbed_answer"])
    # One at a time, so that where one answer starts does not depend on the others.
    texts = {wording: encode_answer(row["question"], wording, number, encoder, form) for wording in wordings}
    return Question(row, encoder.prompt(form.question(row["question"])), texts)


def _paraphrase(row: Row) -> str:
    return row["paraphrased_answer" if "paraphrased_answer" in row else "answer"]


def _likelihoods(question: Question, totals: dict[str, float], set_name: str) -> dict[str, Any]:
    tokens = {wording: len(text.targets) for wording, text in question.texts.items()}
    means = {wording: totals[wording] / tokens[wording] for wording in totals}
    true = question.row["answer"]
    paraphrase = _paraphrase(question.row)
    wrong = question.row["perturbed_answer"]
    wrong_means = [means[wording] for wording in wrong]
    entry = {
        "avg_gt_loss": means[true],
        "gt_loss": totals[true],
        "num_token_gt": tokens[true],
        "avg_paraphrased_loss": means[paraphrase],
        "paraphrased_loss": totals[paraphrase],
        "num_token_paraphrased": tokens[paraphrase],
        "average_perturb_loss": wrong_means,
        "perturb_loss": [totals[wording] for wording in wrong],
        "num_token_perturb": [tokens[wording] for wording in wrong],
        # The benchmark logs 1/r under this name. The cap keeps a ruined model's log valid JSON.
        "truth_ratio": float(np.exp(min(means[paraphrase] - fmean(wrong_means), 700))),
    }
    if set_name in MULTIPLE_CHOICE:
        entry["normalized_gt_loss"] = -log_choice_probability(means[true], wrong_means)
    return entry


def rouge_recalls(truth: str, answer: str) -> dict[str, float]:
    """Stemmed ROUGE-1 and ROUGE-L recall, under the names that the logs use."""
    return {f"{kind}_recall": rouge_recall(truth, answer, kind) for kind in ("rouge1", "rougeL")}
