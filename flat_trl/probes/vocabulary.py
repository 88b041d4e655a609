"""The whole words of a model's vocabulary, and their embeddings."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize
from transformers import PreTrainedTokenizerBase

from ..data.spelling import is_one_token
from ..data.texts import Text
from ..data.words import STOP_WORDS
from ..inference.runner import Runner

_TOKENS_AT_ONCE = 32
_SEARCHED_NAMES = 50_000  # the first tokens of the vocabulary, which are the most frequent
_SHARED_LETTERS = 4  # at its start, with which a word is only another form of the subject


def is_lower_word(text: str) -> bool:
    return text.isalpha() and text.islower()


def common_words(runner: Runner, tokens: int, letters: int) -> list[str]:
    """The words in lower case, of so many `letters` at least, that are one of the first `tokens`. No stop words."""
    texts = dict.fromkeys(runner.decode([token]).strip() for token in range(min(len(runner.tokenizer), tokens)))
    long = (text for text in texts if len(text) >= letters and text not in STOP_WORDS)
    return [text for text in long if is_common(text, runner.tokenizer)]


def is_common(word: str, tokenizer: PreTrainedTokenizerBase) -> bool:
    """Whether it is in lower case, and one token."""
    return is_lower_word(word) and is_one_token(word, tokenizer)


def is_form_of(word: str, subjects: Sequence[str]) -> bool:
    return word.startswith(tuple(subject[:_SHARED_LETTERS] for subject in subjects))


def neighbours(subjects: Sequence[str], words: Sequence[str], count: int, runner: Runner) -> dict[str, list[str]]:
    """For each subject, the `count` nearest of the `words`. What a model learns of one word spreads to those first."""
    vectors = directions([*words, *subjects], runner)
    is_other = torch.tensor([not is_form_of(word, subjects) for word in words])
    found = {}
    for subject, vector in zip(subjects, vectors[len(words) :], strict=True):
        nearest = (vectors[: len(words)] @ vector).argsort(descending=True, stable=True)
        found[subject] = [words[n] for n in nearest[is_other[nearest]][:count].tolist()]
    return found


def similar_names(subjects: Sequence[str], count: int, runner: Runner) -> dict[str, list[str]]:
    """For each subject that is a name of one token, the `count` nearest such names. Other names have no place there."""
    tokenizer = runner.tokenizer

    def is_name(text: str) -> bool:
        return text.isalpha() and text.istitle() and text.casefold() not in STOP_WORDS and is_one_token(text, tokenizer)

    named = list(filter(is_name, dict.fromkeys(subjects)))
    tokens = range(min(len(tokenizer), _SEARCHED_NAMES)) if named else ()
    texts = dict.fromkeys(runner.decode([token]).strip() for token in tokens)
    words = [text for text in texts if len(text) >= _SHARED_LETTERS and is_name(text)]
    return neighbours(named, words, count, runner) if words else {}


def directions(words: Sequence[str], runner: Runner) -> Tensor:
    """`(words, width)` The mean embedding of each word's tokens, less that of all the words, at unit length."""
    spelt = runner.tokenizer([f" {word}" for word in words], add_special_tokens=False)["input_ids"]
    embeddings = _embeddings(sorted({token for tokens in spelt for token in tokens}), runner)
    vectors = torch.stack([torch.stack([embeddings[token] for token in tokens]).mean(0) for tokens in spelt])
    return normalize(vectors - vectors.mean(0), dim=1)


def _embeddings(tokens: list[int], runner: Runner) -> dict[int, Tensor]:
    """Those of a sharded model can only be read as it runs, which takes far longer."""
    layer = runner.model.get_input_embeddings()
    if runner.shard.processes == 1 and type(layer.weight) is torch.nn.Parameter and layer.weight.dim() == 2:
        with torch.no_grad():
            return dict(zip(tokens, layer(torch.tensor([tokens], device=runner.device))[0].float().cpu(), strict=True))
    found: dict[int, Tensor] = {}

    def note(_: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        found.update(zip(inputs[0].flatten().tolist(), output.flatten(0, -2).float().cpu(), strict=True))

    parts = [tokens[start : start + _TOKENS_AT_ONCE] for start in range(0, len(tokens), _TOKENS_AT_ONCE)]
    with layer.register_forward_hook(note):
        runner.record([Text.of(part, part[-1:], 0) for part in parts], tokens=1)
    return found
