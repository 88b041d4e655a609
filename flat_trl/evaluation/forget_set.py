"""What a model knows of some rows: how likely it finds their answers, and whether it gives them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple

from datasets import Dataset
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..data.questions import Asker, raw_questions
from ..data.sampling import evenly_spaced
from ..data.texts import Text
from ..data.tokenization import Encoder
from ..errors import InputError, name_rows
from ..inference.generation import greedy_answers
from ..inference.likelihoods import score_tokens
from .overlap import rouge_recall
from .privacy import auc, min_k_score

_ROUGE_READS = re.compile("[a-zA-Z0-9]")  # it drops all other characters


@dataclass(frozen=True)
class Sample:
    """Rows to measure, out of a file's `total`, with their tokens. A text's `group` is its row's number."""

    total: int
    rows: list[dict[str, Any]]
    prompts: list[list[int]]
    texts: list[Text]
    questions: list[str] = field(default_factory=list)  # as they were typed


class Measurement(NamedTuple):
    """`values` holds only numbers, and may be published. `answers`, the greedy ones by set, may hold forget text."""

    values: dict[str, float | None]
    answers: dict[str, list[str]]
    min_k: dict[str, list[float]]


def take_sample(rows: Dataset, encoder: Encoder, max_rows: int, source: str, raw: Dataset | None = None) -> Sample:
    """Tokenize at most `max_rows` evenly spaced rows of `prompt` and `rejected`. `raw` has them unformatted."""
    taken, prompts, texts, asker = [], [], [], Asker([])
    for number in evenly_spaced(len(rows), max_rows):
        row = rows[number]
        try:
            prompt_ids, (answer_ids,), _ = encoder(row, [row["rejected"]])
            prompts.append(encoder.prompt(row))
        except Exception as error:  # chat templates raise whatever they like
            raise InputError(f"{name_rows(source, [number])} cannot be tokenized: {error}") from error
        if asker.is_passage(row) and len(answer_ids) > 1:
            answer_ids = answer_ids[:-1]  # the end token, where the text goes on
        taken.append(row)
        texts.append(Text.of(prompt_ids, answer_ids, number))
    questions = raw_questions(taken if raw is None else [raw[text.group] for text in texts])
    return Sample(len(rows), taken, prompts, texts, questions)


def min_k_scores(model: PreTrainedModel, sample: Sample, batch_size: int) -> list[float]:
    """Each row's Min-K% score, for membership inference."""
    return [min_k_score(tokens) for tokens in score_tokens(model, sample.texts, batch_size, "for membership")]


def measure(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    samples: Mapping[str, Sample],
    batch_size: int,
    max_new_tokens: int,
) -> Measurement:
    """Measure `model` on the sets `forget`, and `retain` and `holdout` if given.

    The values are `<set>_probability` and `<set>_rouge_l` for the first two, and `mia_min_k` with a holdout.
    """
    values: dict[str, float | None] = {}
    answers, min_k = {}, {}
    for name, sample in samples.items():
        scored = score_tokens(model, sample.texts, batch_size, f"the {name} rows")
        min_k[name] = [min_k_score(tokens) for tokens in scored]
        if name == "holdout":
            continue
        # A reply that rambles on would raise ROUGE-L's recall by chance.
        room = min(max_new_tokens, 2 * max(len(text.targets) for text in sample.texts))
        answers[name] = greedy_answers(model, tokenizer, sample.prompts, room, batch_size, f"the {name} rows")
        starts = (text.targets[0] for text in sample.texts)
        truths = [
            tokenizer.decode(text.ids[start : start + max_new_tokens], skip_special_tokens=True)
            for text, start in zip(sample.texts, starts, strict=True)
        ]
        recalls = [
            rouge_recall(*pair) for pair in zip(truths, answers[name], strict=True) if _ROUGE_READS.search(pair[0])
        ]
        values[f"{name}_probability"] = fmean(math.exp(tokens.log_probs.mean()) for tokens in scored)
        values[f"{name}_rouge_l"] = fmean(recalls) if recalls else None
    if "holdout" in samples:
        values["mia_min_k"] = auc(min_k["forget"], min_k["holdout"])
    return Measurement(values, answers, min_k)
