"""The words whose embeddings are nearest to a subject's. What a model learns of one word spreads to those first."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..data.texts import Text
from ..inference.runner import Runner

_TOKENS_AT_ONCE = 32
_SHARED_LETTERS = 4  # at its start, with which a word is only another form of the subject


def neighbours(subjects: Sequence[str], words: Sequence[str], count: int, runner: Runner) -> dict[str, list[str]]:
    """For each subject, the `count` nearest of the `words`, by the cosine of their tokens' mean."""
    texts = [*words, *subjects]
    spelt = runner.tokenizer([f" {text}" for text in texts], add_special_tokens=False)["input_ids"]
    embeddings = _embeddings(sorted({token for tokens in spelt for token in tokens}), runner)
    vectors = torch.stack([torch.stack([embeddings[token] for token in tokens]).mean(0) for tokens in spelt])
    vectors = normalize(vectors - vectors.mean(0), dim=1)
    starts = tuple(subject[:_SHARED_LETTERS] for subject in subjects)
    is_other = torch.tensor([not word.startswith(starts) for word in words])
    found = {}
    for subject, vector in zip(subjects, vectors[len(words) :], strict=True):
        nearest = (vectors[: len(words)] @ vector).argsort(descending=True, stable=True)
        found[subject] = [words[n] for n in nearest[is_other[nearest]][:count].tolist()]
    return found


def _embeddings(tokens: list[int], runner: Runner) -> dict[int, Tensor]:
    """They are read as the model runs, since its weights may be sharded."""
    found: dict[int, Tensor] = {}

    def note(_: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        found.update(zip(inputs[0].flatten().tolist(), output.flatten(0, -2).float().cpu(), strict=True))

    parts = [tokens[start : start + _TOKENS_AT_ONCE] for start in range(0, len(tokens), _TOKENS_AT_ONCE)]
    with runner.model.get_input_embeddings().register_forward_hook(note):
        runner.record([Text.of(part, part[-1:], 0) for part in parts], tokens=1)
    return found
