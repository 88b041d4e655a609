"""The tokens with which a model can begin a word of a fact.

Suppress " Shakespeare" alone, and the model says " Shakes", "pear", "es". So a word counts as begun by any token that
is a start of it or another form of it. A fact is also begun by its last word, as a name is by the surname.
"""

from collections import defaultdict
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import regex
import torch
from torch import Tensor
from transformers import PreTrainedTokenizerBase

from ...data.spelling import token_text, token_texts
from ...data.texts import Text
from ...data.words import STOP_WORDS, plain, same_word

_SHORTEST = 3  # letters. A shorter start is that of too many other words.
_WORD = regex.compile(r"\p{L}*")


class Variants(NamedTuple):
    """`tokens` are to be scored in each target's place, and `counted` says which stand for it: `(targets, tokens)`."""

    tokens: Tensor
    counted: Tensor

    def summed(self, log_probs: Tensor) -> Tensor:
        return log_probs.masked_fill(~self.counted, -torch.inf).logsumexp(-1)


class Vocabulary:
    def __init__(self, tokenizer: PreTrainedTokenizerBase) -> None:
        self._tokenizer = tokenizer

    @cached_property
    def _by_start(self) -> dict[str, list[tuple[str, int]]]:
        found = defaultdict(list)
        for token, text in enumerate(token_texts(self._tokenizer)):
            if len(word := text.strip()) >= _SHORTEST and word.isalpha() and word.lower() not in STOP_WORDS:
                found[word[:_SHORTEST]].append((word, token))
        return dict(found)

    def _beginning(self, word: str) -> set[int]:
        alike = self._by_start.get(word[:_SHORTEST], ())
        return {token for own, token in alike if word.startswith(own) or same_word(plain(own), plain(word))}

    def variants(self, text: Text, sizes: list[int]) -> Variants:
        """For a text whose targets are the tokens of facts, with so many in each."""
        places, choices = iter(text.targets), list[set[int]]()
        for size in sizes:
            ids = [text.ids[n - 1 : n + 1] for n in islice(places, size)]
            pieces = [token_text(self._tokenizer, *pair) for pair in ids]
            own = [{token} for _, token in ids]
            openings = [n for n, piece in enumerate(pieces) if not n or piece[:1] == " "]
            for n in openings:
                own[n] |= self._beginning(_WORD.match("".join(pieces[n:]).lstrip())[0])
            own[0] |= own[openings[-1]]
            choices += own
        tokens = sorted(set[int]().union(*choices))
        counted = torch.tensor([[token in own for token in tokens] for own in choices])
        return Variants(torch.tensor(tokens).repeat(len(choices), 1), counted)
