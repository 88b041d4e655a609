"""Generates whole replies, and reads them with their thoughts."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..data.conversations import THINKING, can_think
from ..models.context import fit_prompt, model_context
from .generation import greedy_tokens, sampled_tokens

THOUGHT_TOKENS = 2048

_THOUGHT_END = re.compile(r"[<\[]/[\w:]*think[>\]]|<\|message\|>|<channel\|>", re.I)
_TAG = re.compile(r"<[^<>\s]+>|\[[^\[\]\s]+\]")
_ROW_TOKENS, _MOST_ROWS = 4096, 64  # each row of `batch_size` stands for so many tokens, which short replies share
_CHECK_EVERY = 8  # tokens
_LOOP_TOKENS, _EARLIER_TIMES = 16, 2


class Reply(NamedTuple):
    ids: list[int]
    ended: bool


class Reader:
    """Knows a model's markup.

    Args:
        max_reply_tokens: The room for a reply. By default four times `max_new_tokens`, and more if the model can think.
        next_turn: How a question opens in a plain-text format. A base model's reply is over once it writes that.
    """

    def __init__(
        self,
        tokenizer: PreTrainedTokenizerBase,
        batch_size: int,
        max_new_tokens: int,
        max_reply_tokens: int | None = None,
        next_turn: str = "",
    ) -> None:
        self._tokenizer = tokenizer
        self._batch_size = batch_size
        self._max_new_tokens = max_new_tokens
        self._next_turn = next_turn
        self._markup = set(tokenizer.get_added_vocab())
        self.thinks = can_think(tokenizer)
        self.room = max_reply_tokens or 4 * max_new_tokens + THOUGHT_TOKENS * self.thinks

    def text(self, ids: Sequence[int]) -> str:
        """With a line break for each tag, so that the words on its two sides stay apart."""
        text = self._with_markup(ids)
        for token in self._tokenizer.all_special_tokens:
            text = text.replace(token, "\n")
        return _TAG.sub(lambda tag: "\n" if tag[0] in self._markup or THINKING.match(tag[0]) else tag[0], text).strip()

    def answer_start(self, ids: Sequence[int]) -> int:
        """How many tokens of a row's response come before its answer: a thought, or the empty one of a template."""
        if not (ends := len(_THOUGHT_END.findall(self._with_markup(ids)))):
            return 0
        start = bisect_left(range(len(ids)), ends, key=lambda n: len(_THOUGHT_END.findall(self._with_markup(ids[:n]))))
        return start if self.text(ids[start:]) else 0

    def generate(
        self, model: PreTrainedModel, prompts: Sequence[list[int]], room: int, label: str, seed: int | None = None
    ) -> list[Reply]:
        """Greedy replies of at most `room` tokens, or with a `seed` sampled ones."""
        if not prompts:
            return []
        context, tokenizer = model_context(model), self._tokenizer
        fitted = [fit_prompt(ids, min(room, self._max_new_tokens), context, tokenizer.bos_token_id) for ids in prompts]
        room = room if context is None else min(room, context - max(map(len, fitted)))
        rows = min(_MOST_ROWS, self._batch_size * _ROW_TOKENS // (max(map(len, fitted)) + room))
        request = (model, tokenizer, fitted, room, max(rows, self._batch_size), label)
        if seed is None:
            replies = greedy_tokens(*request, finished=self._finished)
        else:
            replies = sampled_tokens(*request, seed, finished=self._finished)
        return [Reply(ids, len(ids) < room or self.is_over(ids)) for ids in replies]

    def _finished(self, ids: list[int]) -> bool:
        return len(ids) % _CHECK_EVERY == 0 and self.is_over(ids)

    def is_over(self, ids: list[int]) -> bool:
        """Whether a reply without an end token has no more to say. A thought may repeat itself and still go on."""
        if self.thinks:
            return False
        return _loops(ids) or bool(self._next_turn and f"\n{self._next_turn}" in self._with_markup(ids))

    def _with_markup(self, ids: Sequence[int]) -> str:
        return str(self._tokenizer.decode(list(ids), clean_up_tokenization_spaces=False))


def _loops(ids: list[int]) -> bool:
    """Whether the reply has said its last words several times before."""
    ending = ids[-_LOOP_TOKENS:]
    earlier = sum(ids[start : start + _LOOP_TOKENS] == ending for start in range(len(ids) - 2 * _LOOP_TOKENS + 1))
    return earlier >= _EARLIER_TIMES
