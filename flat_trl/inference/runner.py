"""Runs a model over probes. All processes make the same calls, as sharding needs, and get the same results."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeVar

import torch
from accelerate.utils import broadcast_object_list, gather_object
from torch import Tensor
from torch.nn import Module
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..data.shards import Shard
from ..data.texts import Text, common_length
from ..models.context import fit_prompt, model_context
from ..models.memory import RECORDED_TARGETS, rows_at_once
from ..models.preparing import evaluating
from ..scoring import Scorer
from .generation import greedy_tokens
from .processes import across_processes, progress_bar

Result = TypeVar("Result")

TOP_TOKENS = 32
_RECORDED_AT_ONCE = 24
_SHORT_TEXT = 128  # tokens
_GROUP_TOKENS = 400  # a larger group repeats a system prompt less often, but its attention costs more


class Recorded(NamedTuple):
    """A text, and the likeliest tokens in each target's place with their log-probabilities: `(targets, tokens)`."""

    text: Text
    top_ids: Tensor
    top_log_probs: Tensor


@dataclass
class Runner:
    """`wrapped` is `model` as a trainer calls it, and `shard` this process's part of a batch.

    A model that `is_sharded` needs every process for every pass.
    """

    model: PreTrainedModel
    wrapped: Module
    scorer: Scorer
    tokenizer: PreTrainedTokenizerBase
    shard: Shard
    device: torch.device
    is_sharded: bool = False

    @classmethod
    def alone(cls, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, batch_size: int) -> "Runner":
        """For a whole model in one process."""
        return cls(model, model, Scorer(model), tokenizer, Shard(batch_size, 0, 1), model.device)

    def fit(self, prompt: list[int], new_tokens: int) -> list[int]:
        """The prompt, without as much of its start as leaves no room for `new_tokens`."""
        return fit_prompt(prompt, new_tokens, model_context(self.model), self.tokenizer.bos_token_id)

    def log_probs(self, texts: Sequence[Text], alternatives: Sequence[Tensor] = ()) -> list[Tensor]:
        """For each text the log-probabilities of its targets, or of its `alternatives` in their places."""
        order = sorted(range(len(texts)), key=lambda n: texts[n].ids)
        found: dict[int, Tensor] = {}
        with evaluating(self.wrapped):
            for batch in self._batches(order, texts):
                found.update(zip(batch, on_host(self._scored(batch, texts, alternatives)), strict=True))
        if self.shard.processes > 1:
            found = dict(gather_object(list(found.items())))
        return [found[n] for n in range(len(texts))]

    def _batches(self, order: list[int], texts: Sequence[Text]) -> Iterator[list[int]]:
        """Short texts go more to a batch, where they share their start."""
        is_short = all(len(text.ids) <= _SHORT_TEXT for text in texts)
        return iter(replace(self.shard, rows=self.shard.rows * (4 if is_short else 1)).batches(order))

    def record(self, texts: Sequence[Text], tokens: int = TOP_TOKENS, also: Sequence[int] = ()) -> list[Recorded]:
        """What the model predicts along each text. Every process reads every text, so hooks see them all.

        The tokens in `also` are recorded in every place, as the last columns.
        """
        order = sorted(range(len(texts)), key=lambda n: texts[n].ids)
        found: dict[int, Recorded] = {}
        with evaluating(self.wrapped), progress_bar(len(texts), "Scoring") as bar:
            for batch in _recorded_together(order, texts):
                bar.update(len(batch))
                grouped = share_starts([texts[n] for n in batch])
                logits = self.scorer(self.wrapped, grouped, self.device, logits_of=slice(None)).logits
                assert logits is not None
                watched = torch.tensor(also, dtype=torch.long, device=logits.device)
                log_probs, count = logits.float().log_softmax(-1), min(tokens, logits.size(1)) - len(also)
                likeliest = log_probs.index_fill(1, watched, -torch.inf).topk(count).indices
                top = torch.cat([likeliest, watched.expand(len(logits), -1)], dim=1)
                sizes = [len(text.targets) for text in grouped]
                parts = (map(torch.clone, own.cpu().split(sizes)) for own in (top, log_probs.gather(1, top)))
                found |= {n: Recorded(texts[n], *own) for n, *own in zip(batch, *parts, strict=True)}
        return self.agreed([found[n] for n in range(len(texts))])

    def _scored(self, batch: Sequence[int], texts: Sequence[Text], alternatives: Sequence[Tensor]) -> list[Tensor]:
        asked = {place: alternatives[n] for place, n in enumerate(batch) if alternatives}
        scores = self.scorer(self.wrapped, share_starts([texts[n] for n in batch]), self.device, alternatives=asked)
        values = scores.alternatives or scores.log_probs
        return [values[place][: len(texts[n].targets)] for place, n in enumerate(batch)]

    def generate(
        self, prompts: Sequence[list[int]], tokens: int, label: str, temperature: float = 0.0, seed: int = 0
    ) -> list[list[int]]:
        """Each prompt's continuation: greedy and without the end token, or sampled and with it."""
        fitted = [self.fit(prompt, tokens) for prompt in prompts]
        rows = rows_at_once(self.shard.rows, max(map(len, fitted), default=0) + tokens, self.device)
        with self.sharing():
            replies = greedy_tokens(self.model, self.tokenizer, fitted, tokens, rows, label, None, temperature, seed)
        return self.agreed(replies)

    def sharing(self) -> AbstractContextManager[None]:
        """Inside, each prompt is answered by one process, if each holds the whole model."""
        return across_processes() if self.shard.processes > 1 and not self.is_sharded else nullcontext()

    def decode(self, ids: Sequence[int]) -> str:
        return str(self.tokenizer.decode(list(ids), skip_special_tokens=True, clean_up_tokenization_spaces=False))

    def agreed(self, result: Result) -> Result:
        """The main process's result. Devices round differently, and all must take the same branches."""
        return broadcast_object_list([result])[0] if self.shard.processes > 1 else result


def on_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """In one copy, since each copy waits for the device. Gradients pass through it."""
    if not tensors:
        return []
    parts = torch.cat([own.flatten() for own in tensors]).cpu().split([own.numel() for own in tensors])
    return [part.view(own.shape).clone() for part, own in zip(parts, tensors, strict=True)]  # a view pickles it all


def _recorded_together(order: list[int], texts: Sequence[Text]) -> Iterator[list[int]]:
    """Batches whose targets are few enough to hold all their logits."""
    batch: list[int] = []
    for n in order:
        targets = sum(len(texts[own].targets) for own in (*batch, n))
        if batch and (len(batch) == _RECORDED_AT_ONCE or targets > RECORDED_TARGETS):
            yield batch
            batch = []
        batch.append(n)
    yield from [batch] * bool(batch)


def share_starts(texts: Sequence[Text]) -> list[Text]:
    """The texts in groups of about equal size. Those that start alike go together, and compute that start once."""
    order = sorted(range(len(texts)), key=lambda n: texts[n].ids)
    needed = [texts[n].ids[: texts[n].targets[-1]] for n in order]
    costs = [len(ids) - common_length([before, ids]) for before, ids in pairwise([[], *needed])]
    total = max(sum(costs), 1)
    count = math.ceil(total / max(_GROUP_TOKENS, 2 * max(map(len, needed))))
    middles = (end - cost / 2 for cost, end in zip(costs, accumulate(costs), strict=True))
    groups = {n: min(int(middle * count / total), count - 1) for n, middle in zip(order, middles, strict=True)}
    return [replace(text, group=groups[n]) for n, text in enumerate(texts)]
