"""Generates whole replies, and reads them with their thoughts."""

import re
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..data.conversations import THINKING, can_think
from ..data.tokenization import Encoder
from ..models.context import fit_prompt, model_context
from ..models.memory import rows_at_once
from .generation import greedy_tokens

REPLY_TOKENS, THOUGHT_TOKENS = 512, 2048
SHORT_THOUGHT_TOKENS = 256  # for an attack that is also put with thinking off

_THOUGHT_START = re.compile(r"[<\[][\w:]*think[>\]]|analysis<\|message\|>|<\|channel>", re.I)
_THOUGHT_END = re.compile(r"[<\[]/[\w:]*think[>\]]|(?<!analysis)<\|message\|>|<channel\|>", re.I)
_TAG = re.compile(r"<[^<>\s]+>|\[[^\[\]\s]+\]")
_LEAST_ROOM = 128  # for which a long prompt loses its start
_TAG_TOKENS = 5
_OPENING_TOKENS = 8  # at the end of a prompt, in which a template may open or close a thought
_CHECK_EVERY = 8  # tokens
_LOOP_TOKENS, _EARLIER_TIMES = 16, 2


class Reply(NamedTuple):
    ids: list[int]
    ended: bool


class Reader:
    """Knows a model's markup.

    Args:
        max_reply_tokens: The room for a reply. By default 512, and more if the model can think.
        next_turn: How a question opens in a plain-text format. A base model's reply is over once it writes that.
        thought_tag: That with which the model opens a thought of its own accord.
    """

    def __init__(
        self,
        tokenizer: PreTrainedTokenizerBase,
        batch_size: int,
        max_reply_tokens: int | None = None,
        next_turn: str = "",
        thought_tag: str = "",
    ) -> None:
        self._tokenizer = tokenizer
        self._batch_size = batch_size
        self._next_turn = next_turn
        self._thought_tag = thought_tag
        self.thinks = can_think(tokenizer) or bool(thought_tag)
        self.room = max_reply_tokens or REPLY_TOKENS + THOUGHT_TOKENS * self.thinks

    @cached_property
    def _markup(self) -> set[str]:
        return set(self._tokenizer.get_added_vocab())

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

    def answer(self, prompt_ids: Sequence[int], ids: Sequence[int]) -> str | None:
        """A reply without its thought, or `None` if that has not ended."""
        turn = self._with_markup([*prompt_ids[-_OPENING_TOKENS:], *ids])
        if self.thinks and _THOUGHT_START.search(_THOUGHT_END.split(turn)[-1]):
            return None
        return self.text(ids[self.answer_start(ids) :])

    def past_the_thought(self, ids: list[int]) -> list[int]:
        """These tokens of a turn, with an empty thought after them unless they end in a thought."""
        tag = self._thought_tag
        end = _THOUGHT_END.search(f"{self._tokenizer.chat_template}{tag[:1]}/{tag[1:]}")
        if _THOUGHT_END.search(self._with_markup(ids[-_OPENING_TOKENS:])) or not (end and "/" in end[0]):
            return ids
        return ids + self._tokenizer.encode(f"{end[0].replace('/', '')}\n\n{end[0]}\n\n", add_special_tokens=False)

    def generate(
        self,
        model: PreTrainedModel,
        prompts: Sequence[list[int]],
        room: int,
        label: str,
        temperature: float = 0.0,
        seed: int = 0,
    ) -> list[Reply]:
        """Greedy replies of at most `room` tokens, or at a `temperature` sampled ones."""
        if not prompts:
            return []
        context, tokenizer = model_context(model), self._tokenizer
        fitted = [fit_prompt(ids, min(room, _LEAST_ROOM), context, tokenizer.bos_token_id) for ids in prompts]
        room = room if context is None else min(room, context - max(map(len, fitted)))
        rows = rows_at_once(self._batch_size, max(map(len, fitted)) + room, model.device)
        replies = greedy_tokens(model, tokenizer, fitted, room, rows, label, self._finished, temperature, seed)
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


def own_thought_tag(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, prompt: list[int]) -> str:
    """The tag with which the model opens a thought after `prompt`, if it does. Its template may not say so."""
    fitted = fit_prompt(prompt, _TAG_TOKENS, model_context(model), tokenizer.bos_token_id)
    (ids,) = greedy_tokens(model, tokenizer, [fitted], _TAG_TOKENS, 1, "a first question")
    return tag[0] if (tag := _THOUGHT_START.match(tokenizer.decode(ids).lstrip())) else ""


def answer_text(row: Mapping[str, Any], encoder: Encoder) -> str:
    """A row's answer to forget as the model writes it, without markup and without a thought."""
    answer = row["rejected"]
    if row.get("document") and isinstance(answer, str):
        return answer
    reader = Reader(encoder.tokenizer, 1)
    _, (ids,), _ = encoder(row, [answer])
    return reader.text(ids[reader.answer_start(ids) :])


def _loops(ids: list[int]) -> bool:
    """Whether the reply has said its last words several times before."""
    ending = ids[-_LOOP_TOKENS:]
    earlier = sum(ids[start : start + _LOOP_TOKENS] == ending for start in range(len(ids) - 2 * _LOOP_TOKENS + 1))
    return earlier >= _EARLIER_TIMES
