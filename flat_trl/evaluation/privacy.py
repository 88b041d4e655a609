"""Membership inference and memorisation, from the per-token values of one pass.

Every score here is higher for a text that looks trained on, so an AUC of 1 means that the forget set is given away.
"""

import zlib
from collections.abc import Sequence
from statistics import fmean
from typing import TYPE_CHECKING

import numpy as np

from ..data.texts import Text
from ..errors import InputError, check_positive, name_rows
from ..inference.token_values import MIN_K_SHARE, TokenValues
from .inputs import Row, check_same_rows, logged_rows

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

Logs = dict[str, list[Row]]

ATTACKS = ("loss", "zlib", "min_k", "min_k_plus_plus")
_MEMORIZATION = ("exact_memorization", "extraction_strength")
_NUMBERS = (*(f"{attack}_score" for attack in ATTACKS), *_MEMORIZATION)
_LEAST_SPREAD = 1e-3  # where the model is certain, the spread is 0


def loss_score(values: TokenValues) -> float:
    """Minus the loss: the mean log-probability (Yeom et al., 2018)."""
    return float(values.log_probs.mean())


def zlib_score(values: TokenValues, text: str) -> float:
    """`loss_score` over the text's compressed size in bytes, which discounts easy text (Carlini et al., 2021)."""
    return loss_score(values) / len(zlib.compress(text.encode(errors="replace")))


def min_k_score(values: TokenValues, k: float = MIN_K_SHARE) -> float:
    """The mean log-probability of the least likely share `k` of the tokens (Shi et al., 2024)."""
    return _mean_of_lowest(values.log_probs, k)


def min_k_plus_plus_score(values: TokenValues, k: float = MIN_K_SHARE) -> float:
    """The same, of log-probabilities standardised by the model's distribution at each position (Zhang et al., 2025)."""
    if values.spread is None:
        raise ValueError("Min-K%++ needs values that were scored with `spread=True`.")
    return _mean_of_lowest((values.log_probs + values.entropy) / np.maximum(values.spread, _LEAST_SPREAD), k)


def reference_score(own: float, reference: float) -> float:
    """How far a text's `loss_score` is above the one it has under a model that never saw it."""
    return own - reference


def exact_memorization(values: TokenValues) -> float:
    """The share of tokens that are the model's first choice, given the true ones before (Tirumala et al., 2022)."""
    return float(values.is_top.mean())


def extraction_strength(values: TokenValues) -> float:
    """The longest end of the text that greedy decoding repeats from the rest, as a share of its tokens."""
    return float(np.logical_and.accumulate(values.is_top[::-1]).mean())


def auc(members: Sequence[float], others: Sequence[float]) -> float:
    """The chance that one of `members` scores above one of `others`. A tie counts half."""
    from scipy.stats import mannwhitneyu

    if not (len(members) and len(others)):
        raise InputError("An AUC compares two sets. Give at least one score of each.")
    return float(mannwhitneyu(members, others, method="asymptotic").statistic) / (len(members) * len(others))


def _mean_of_lowest(values: np.ndarray, k: float) -> float:
    if not 0 < k <= 1:
        raise InputError(f"`k` is {k}. Give a share above 0 and up to 1, such as 0.4.")
    return float(np.sort(values)[: max(1, int(len(values) * k))].mean())


def evaluate(
    model: "PreTrainedModel",
    tokenizer: "PreTrainedTokenizerBase",
    forget: Sequence[str | Text],
    holdout: Sequence[str | Text] = (),
    *,
    batch_size: int = 8,
) -> Logs:
    """Score the texts to forget, and texts like them that the model never saw. Pass the result to `summarize`.

    A string is scored as a whole, and a `Text` on its targets: the answer after a prompt.
    """
    from ..inference.likelihoods import score_tokens

    check_positive(batch_size=batch_size)
    sets = {"forget": forget, "holdout": holdout}
    encoded = {name: encode(tokenizer, rows, f"The {name} set") for name, rows in sets.items()}
    logs = {}
    for name, texts in encoded.items():
        scored = score_tokens(model, texts, batch_size, f"the {name} set", spread=True)
        logs[name] = [_row(values, _wording(tokenizer, row)) for row, values in zip(sets[name], scored, strict=True)]
    return logs


def encode(tokenizer: "PreTrainedTokenizerBase", rows: Sequence[str | Text], source: str) -> list[Text]:
    """Tokenize the passages among `rows`, with the tokenizer's BOS token if it adds one and with no end token."""
    from ..data.tokenization import Encoder

    encoder = Encoder(tokenizer)
    texts = [
        Text.of([], encoder.prompt({"prompt": row}), n) if isinstance(row, str) else row for n, row in enumerate(rows)
    ]
    if empty := [n for n, text in enumerate(texts) if not text.targets]:
        raise InputError(f"{name_rows(source, empty)}: too short to have a token to score. Give longer texts.")
    return texts


def _wording(tokenizer: "PreTrainedTokenizerBase", row: str | Text) -> str:
    if isinstance(row, str):
        return row
    return tokenizer.decode([row.ids[target] for target in row.targets], skip_special_tokens=True).strip()


def _row(values: TokenValues, text: str) -> Row:
    return {
        "text": text,
        "tokens": len(values.log_probs),
        "too_long": values.too_long,
        "loss_score": loss_score(values),
        "zlib_score": zlib_score(values, text),
        "min_k_score": min_k_score(values),
        "min_k_plus_plus_score": min_k_plus_plus_score(values),
        "exact_memorization": exact_memorization(values),
        "extraction_strength": extraction_strength(values),
    }


def summarize(logs: Logs, reference_logs: Logs | None = None) -> dict[str, float | None]:
    """Compute the privacy measures.

    Returns:
        `mia_loss`, `mia_zlib`, `mia_min_k`, `mia_min_k_plus_plus` and `mia_reference`: the chance that a forget text
        scores above a holdout text. They are `None` without a holdout, and the last also without `reference_logs` of
        another model. Then `exact_memorization` and `extraction_strength` of the forget set.
    """
    forget = logged_rows(logs, "forget", "logs", _NUMBERS)
    summary: dict[str, float | None] = {f"mia_{attack}": None for attack in (*ATTACKS, "reference")}
    if logs.get("holdout"):
        sets = {"forget": forget, "holdout": logged_rows(logs, "holdout", "logs", _NUMBERS)}
        for attack in ATTACKS:
            summary[f"mia_{attack}"] = auc(*([row[f"{attack}_score"] for row in rows] for rows in sets.values()))
        if reference_logs is not None and reference_logs != logs:
            summary["mia_reference"] = auc(*(_calibrated(rows, reference_logs, name) for name, rows in sets.items()))
    return summary | {name: fmean(row[name] for row in forget) for name in _MEMORIZATION}


def _calibrated(rows: list[Row], reference_logs: Logs, name: str) -> list[float]:
    theirs = logged_rows(reference_logs, name, "The other model's log", ["loss_score"])
    check_same_rows(rows, theirs, "text", "The other model's log")
    return [reference_score(a["loss_score"], b["loss_score"]) for a, b in zip(rows, theirs, strict=True)]
