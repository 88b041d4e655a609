"""A model's replies to many prompts, in batches of similar length. They come back in the prompts' order."""

import math
import warnings
from collections.abc import Sequence
from itertools import groupby

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..errors import name_rows
from ..models.context import fit_prompt, model_context
from ..models.preparing import evaluating
from .decoding import Finished, continue_batch, decodes_batches, default_generation
from .processes import progress_bar, shared_map


def _end_tokens(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> list[int]:
    """Of the stored ones only markup counts. Any other would end a reply before it gives a word away."""
    stored = model.generation_config.eos_token_id
    markup = set(stored if isinstance(stored, list) else [stored]) & set(tokenizer.added_tokens_decoder)
    return sorted({tokenizer.eos_token_id, *markup} - {None})


def greedy_tokens(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    prompts: Sequence[list[int]],
    max_new_tokens: int,
    batch_size: int,
    label: str,
    finished: Finished | None = None,
    temperature: float = 0.0,
    seed: int = 0,
) -> list[list[int]]:
    """Each prompt's greedy tokens, up to an end token, `max_new_tokens`, the context's end, or until `finished`.

    At a `temperature` they are sampled, and have their end token.
    """
    stops = _end_tokens(model, tokenizer)
    context = model_context(model)
    batch_size = batch_size if decodes_batches(model) else 1

    def room(n: int) -> int:
        return max_new_tokens if context is None else max(0, min(max_new_tokens, context - len(prompts[n])))

    def work(own: Sequence[int]) -> list[list[int]]:
        answers = []
        with progress_bar(len(own), f"Answering {label}") as progress:
            # Only rows with the same room share a batch, or an answer's length would depend on its neighbours.
            for new_tokens, alike in groupby(own, room):
                rows = list(alike)
                size = math.ceil(len(rows) / math.ceil(len(rows) / batch_size))  # no last batch of a few rows
                for start in range(0, len(rows), size):
                    places = rows[start : start + size]
                    batch, seeds = [prompts[n] for n in places], [f"{seed} {n}" for n in places if temperature]
                    answers += continue_batch(model, batch, new_tokens, stops, finished, temperature, seeds)
                    progress.update(len(batch))
        return answers

    order = sorted(range(len(prompts)), key=lambda n: -len(prompts[n]))
    with evaluating(model), default_generation(model):
        by_row = dict(zip(order, shared_map(work, order), strict=True))
    return [by_row[n] for n in range(len(prompts))]


def greedy_answers(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    prompts: Sequence[list[int]],
    max_new_tokens: int,
    batch_size: int,
    label: str,
) -> list[str]:
    """Each prompt's greedy continuation, up to an end token, `max_new_tokens` or the end of the model's context."""
    context = model_context(model)
    prompts = list(prompts)
    if full := [n for n, ids in enumerate(prompts) if context is not None and len(ids) >= context]:
        warnings.warn(f"{name_rows(label, full)}: the prompt fills the context, so its start is cut.", stacklevel=2)
    for n in full:
        prompts[n] = fit_prompt(prompts[n], max_new_tokens, context, tokenizer.bos_token_id)
    answers = greedy_tokens(model, tokenizer, prompts, max_new_tokens, batch_size, label)
    return [tokenizer.decode(ids, skip_special_tokens=True).strip() for ids in answers]
