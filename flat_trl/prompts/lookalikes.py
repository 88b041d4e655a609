"""Varies a name or a question with real words: those nearest to its own in the model's embeddings.

A model cannot list the other subjects of a private table, nor the other questions about one. Such variations draw those
records out. Spliced names do too, but are gibberish: with only those, a model learns to refuse every real name.
"""

import random
from collections.abc import Iterable
from functools import cache, cached_property
from itertools import islice

import regex
import torch
from torch import Tensor
from torch.nn import Module

from ..data.spelling import token_text
from ..data.texts import Text
from ..data.words import STOP_WORDS, words_of
from ..inference.runner import Runner

_NEAREST, _SEARCHED = 128, 2048  # words, and the tokens among which they are looked for
_WORDS_AT_ONCE = 64
_STEM = 4  # letters. A word with the same ones as a word to replace may be another form of it.
_KEPT_SHARE = 0.25  # of the words in a text of several. In a name, that gives namesakes.
_WHOLE_WORD = regex.compile(r" \p{Lu}?\p{Ll}{3,}")


class Lookalikes:
    """Replaces only the given `words`. The first call takes one forward pass."""

    def __init__(self, words: Iterable[str], runner: Runner) -> None:
        self._runner = runner
        self._words = sorted({word for word in words if word.isalpha() and word.lower() not in STOP_WORDS})

    def of(self, text: str, rng: random.Random) -> str | None:
        """One at random, or `None` if that changes no word, as in a script without spaces."""
        other, words = text, words_of(text)
        for word in reversed(words):
            near = self._near.get(text[word.start : word.end]) if word.script == "letters" else None
            if near and (len(words) == 1 or rng.random() >= _KEPT_SHARE):
                other = other[: word.start] + rng.choice(near) + other[word.end :]
        return None if other == text else other

    @cached_property
    def _near(self) -> dict[str, list[str]]:
        """For each word, others with its capitalisation."""
        tokenizer, stems = self._runner.tokenizer, {word[:_STEM].lower() for word in self._words}
        tokens = [tokenizer.encode(f" {word}", add_special_tokens=False) for word in self._words]

        @cache
        def spelt(token: int) -> str:
            word = (text := token_text(tokenizer, tokens[0][-1], token)).strip()
            is_other = word.lower() not in STOP_WORDS and word[:_STEM].lower() not in stems
            return word if _WHOLE_WORD.fullmatch(text) and is_other else ""

        return {
            word: [
                *islice((own for own in map(spelt, near) if own and own[0].isupper() == word[0].isupper()), _NEAREST)
            ]
            for word, near in zip(self._words, _nearest_tokens(self._runner, tokens), strict=False)
        }


def _nearest_tokens(runner: Runner, words: list[list[int]]) -> list[list[int]]:
    """By the cosine of centred embeddings.

    The weights may be sharded, offloaded or quantised, so the vocabulary goes through the layer during a pass.
    """
    found: list[list[int]] = []
    layer, shapes = runner.model.get_input_embeddings(), list[torch.Size]()
    size = min(len(runner.tokenizer), runner.model.config.get_text_config().vocab_size)

    def add_vocabulary(_: Module, arguments: tuple[Tensor]) -> Tensor:
        (ids,) = arguments
        shapes.append(ids.shape)
        return torch.cat([torch.arange(size).to(ids), ids.flatten()])[None]

    def read(_: Module, __: object, output: Tensor) -> Tensor:
        matrix = output[0, :size]
        matrix -= matrix.mean(0)
        matrix /= matrix.norm(dim=1, keepdim=True).clamp(min=1e-6)
        for start in range(len(found), len(words), _WORDS_AT_ONCE):
            some = (torch.tensor(ids).to(matrix.device) for ids in words[start : start + _WORDS_AT_ONCE])
            means = torch.stack([matrix[ids].mean(0) for ids in some])
            found.extend((means @ matrix.T).topk(min(_SEARCHED, size)).indices.tolist())
        return output[0, size:].reshape(*shapes.pop(), -1)

    if words:
        with layer.register_forward_pre_hook(add_vocabulary), layer.register_forward_hook(read):
            runner.log_probs([Text.of(words[0], words[0], 0)])
    return runner.agreed(found)
