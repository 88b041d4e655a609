"""Scores the tokens of many texts, in batches of similar length. Results come back in the rows' order."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import torch
from transformers import PreTrainedModel

from ..data.texts import Text
from ..errors import name_rows
from ..models.context import model_context, windows
from ..models.preparing import evaluating
from ..scoring import Scorer
from .grouping import sharing_groups
from .processes import progress_bar, shared_map
from .token_values import TokenValues

_LOWEST = -1e4  # stands for the log of a probability of 0, which JSON cannot hold


def score_tokens(
    model: PreTrainedModel, texts: Sequence[Text], batch_size: int, label: str, spread: bool = False
) -> list[TokenValues]:
    """Score each text's targets. One that outruns the context is scored in windows that overlap by half."""
    context = model_context(model)
    bos = getattr(model.config.get_text_config(), "bos_token_id", None)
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
    model: PreTrainedModel, groups: Sequence[list[Text]], batch_size: int, label: str, spread: bool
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


def negative_log_likelihoods(model: PreTrainedModel, texts: Sequence[Text], batch_size: int, label: str) -> list[float]:
    """The summed loss of each text's targets."""
    scored = score_tokens(model, texts, batch_size, label)
    if long := [n for n, values in enumerate(scored) if values.too_long]:
        warnings.warn(f"{name_rows(label, long)}: longer than the model's context, so scored in windows.", stacklevel=2)
    return [-float(values.log_probs.sum()) for values in scored]
