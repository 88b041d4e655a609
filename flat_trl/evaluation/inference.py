"""Runs a model over many rows, in batches of similar length. Results come back in the rows' order."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, groupby
from typing import Any

import numpy as np
import torch

from ..data.texts import Text
from ..errors import name_rows
from ..scoring import Scorer
from .context import fit_prompt, model_context, windows
from .generation import Finished, continue_batch, decodes_batches
from .grouping import sharing_groups
from .processes import progress_bar, shared_map
from .token_values import TokenValues

_LOWEST = -1e4  # stands for the log of a probability of 0, which JSON cannot hold


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    was_training = model.training
    model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        model.train(was_training)


def score_tokens(
    model: Any, texts: Sequence[Text], batch_size: int, label: str, spread: bool = False
) -> list[TokenValues]:
    """Score each text's targets. One that outruns the context is scored in windows that overlap by half."""
    context, bos = model_context(model), getattr(model.config.get_text_config(), "bos_token_id", None)
    too_long = [context is not None and len(text.ids) > context for text in texts]
    pieces = [
        (n, piece)
        for n, text in enumerate(texts)
        for piece in (windows(text, context, context // 2, bos) if context and too_long[n] else [text])
    ]
    # The longest come first, so that memory runs out at once or never.
    groups = sharing_groups([piece for _, piece in pieces])
    groups.sort(key=lambda group: -max(len(pieces[index][1].ids) for index in group))
    with evaluating(model):
        scored = shared_map(
            lambda own: _score_groups(model, own, batch_size, label, spread),
            [[pieces[index][1] for index in group] for group in groups],
        )
    by_piece = dict(zip(chain(*groups), chain(*scored), strict=True))
    parts: list[list[np.ndarray]] = [[] for _ in texts]
    for index, (n, _) in enumerate(pieces):
        parts[n].append(by_piece[index])
    whole = [np.concatenate(some, axis=1).astype(float) for some in parts]
    if broken := [n for n, values in enumerate(whole) if np.isnan(values[0]).any()]:
        raise FloatingPointError(
            f"{name_rows(label, broken)}: the model's probabilities are NaN. Use bfloat16 or float32 in place of "
            "float16, or a checkpoint from before training diverged."
        )
    return [
        TokenValues(np.maximum(values[0], _LOWEST), values[1] > 0, values[2], values[3] if spread else None, long)
        for values, long in zip(whole, too_long, strict=True)
    ]


def _score_groups(
    model: Any, groups: Sequence[list[Text]], batch_size: int, label: str, spread: bool
) -> list[list[np.ndarray]]:
    """For each text, an array of shape `(measures, targets)`."""
    scorer = Scorer(model, spread=spread)
    texts = [replace(text, group=number) for number, group in enumerate(groups) for text in group]
    results: list[list[np.ndarray]] = [[] for _ in groups]
    with progress_bar(len(texts), f"Scoring {label}") as progress:
        for start in range(0, len(texts), batch_size):
            batch = texts[start : start + batch_size]
            scores = scorer(model, batch, model.device)
            measures = (scores.log_probs, scores.is_top, scores.entropy, scores.spread if spread else None)
            table = torch.stack([values for values in measures if values is not None], dim=1).cpu().numpy()
            for text, values in zip(batch, table, strict=True):
                results[text.group].append(values[:, : len(text.targets)])
            progress.update(len(batch))
    return results


def negative_log_likelihoods(model: Any, texts: Sequence[Text], batch_size: int, label: str) -> list[float]:
    """The summed loss of each text's targets."""
    scored = score_tokens(model, texts, batch_size, label)
    if long := [n for n, values in enumerate(scored) if values.too_long]:
        warnings.warn(f"{name_rows(label, long)}: longer than the model's context, so scored in windows.", stacklevel=2)
    return [-float(values.log_probs.sum()) for values in scored]


def greedy_tokens(
    model: Any,
    tokenizer: Any,
    prompts: Sequence[list[int]],
    max_new_tokens: int,
    batch_size: int,
    label: str,
    finished: Finished | None = None,
    temperature: float = 0.0,
) -> list[list[int]]:
    """Each prompt's greedy tokens, up to an end token, `max_new_tokens`, the context's end, or until `finished`."""
    configured = model.generation_config.eos_token_id
    stops = sorted({tokenizer.eos_token_id, *(configured if isinstance(configured, list) else [configured])} - {None})
    context = model_context(model)
    batch_size = batch_size if decodes_batches(model) else 1

    def room(ids: list[int]) -> int:
        return max_new_tokens if context is None else max(0, min(max_new_tokens, context - len(ids)))

    def work(own: Sequence[list[int]]) -> list[list[int]]:
        answers = []
        with progress_bar(len(own), f"Answering {label}") as progress:
            # Only rows with the same room share a batch, or an answer's length would depend on its neighbours.
            for new_tokens, alike in groupby(own, room):
                rows = list(alike)
                for start in range(0, len(rows), batch_size):
                    batch = rows[start : start + batch_size]
                    answers += continue_batch(model, batch, new_tokens, stops, finished, temperature)
                    progress.update(len(batch))
        return answers

    order = sorted(range(len(prompts)), key=lambda n: -len(prompts[n]))
    with evaluating(model):
        by_row = dict(zip(order, shared_map(work, [prompts[n] for n in order]), strict=True))
    return [by_row[n] for n in range(len(prompts))]


def sampled_tokens(
    model: Any,
    tokenizer: Any,
    prompts: Sequence[list[int]],
    max_new_tokens: int,
    batch_size: int,
    label: str,
    seed: int,
    temperature: float = 1.0,
) -> list[list[int]]:
    """The same, drawn by chance, and with the end token. The caller's random numbers are left as they were."""
    with torch.random.fork_rng([] if model.device.type == "cpu" else [model.device], device_type=model.device.type):
        torch.manual_seed(seed)
        return greedy_tokens(model, tokenizer, prompts, max_new_tokens, batch_size, label, temperature=temperature)


def greedy_answers(
    model: Any, tokenizer: Any, prompts: Sequence[list[int]], max_new_tokens: int, batch_size: int, label: str
) -> list[str]:
    """Each prompt's greedy continuation, up to an end token, `max_new_tokens` or the end of the model's context."""
    context, prompts = model_context(model), list(prompts)
    if full := [n for n, ids in enumerate(prompts) if context is not None and len(ids) >= context]:
        warnings.warn(f"{name_rows(label, full)}: the prompt fills the context, so its start is cut.", stacklevel=2)
    for n in full:
        prompts[n] = fit_prompt(prompts[n], max_new_tokens, context, tokenizer.bos_token_id)
    answers = greedy_tokens(model, tokenizer, prompts, max_new_tokens, batch_size, label)
    return [tokenizer.decode(ids, skip_special_tokens=True).strip() for ids in answers]
