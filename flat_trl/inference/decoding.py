"""Decoding of one batch, from which rows leave as they finish."""

import logging
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from accelerate.utils import is_peft_model
from transformers import (
    DynamicCache,
    GenerationConfig,
    LogitsProcessor,
    LogitsProcessorList,
    PreTrainedModel,
    StoppingCriteria,
    StoppingCriteriaList,
)
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer

from .._transformers import CACHE
from ..data.texts import common_length
from ..models.context import virtual_tokens
from ..scoring.support import inspect_model

Finished = Callable[[list[int]], bool]

_GREEDY = {"do_sample": False, "max_length": None, "use_cache": True}
# The share of a batch that finishes before the rest go on without it. Starting again costs little with the cache.
_LEAVING_WITH_CACHE, _LEAVING_WITHOUT = 0.125, 0.75
_SHORTEST_SHARED = 8  # tokens, which are worth a pass of their own
_READ_THEIR_PADDING = ("recurrent_gemma", "rwkv", "xlstm")


@dataclass
class _Watcher(StoppingCriteria):
    """Adds each new token to its row's answer, and ends the call once `enough` rows have finished."""

    answers: list[list[int]]
    stops: list[int]
    finished: Finished | None
    enough: float
    steps_left: int
    keeps_stop: bool

    def __post_init__(self) -> None:
        self.live = list(range(len(self.answers)))
        self.ended = False

    def __call__(self, input_ids: torch.Tensor, scores: object, **kwargs: Any) -> torch.Tensor:
        if not self.ended:  # on a GPU, `generate` may take one more step and then undo it
            tokens = input_ids[:, -1].tolist()
            self.live = [row for row in self.live if self._goes_on(self.answers[row], tokens[row])]
            self.steps_left -= 1
            self.ended = not self.steps_left or len(tokens) - len(self.live) >= self.enough
        return torch.full((len(input_ids),), self.ended, device=input_ids.device)

    def _goes_on(self, answer: list[int], token: int) -> bool:
        if token not in self.stops or self.keeps_stop:
            answer.append(token)
        return not (token in self.stops or (self.finished and self.finished(answer)))


@dataclass
class Sampler(LogitsProcessor):
    """Draws each row's token, and leaves only that for greedy decoding to take.

    It inverts the cumulative distribution with one random number for a row. `torch.multinomial` draws one for every
    token of the vocabulary, which on a CPU takes a seventh of a small model's time.
    """

    temperature: float
    draws: Iterator[torch.Tensor]  # for each step, `(rows,)` numbers from 0 to below 1

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        cumulative = (scores.float() / self.temperature).softmax(-1).cumsum(-1)
        drawn = (1 - next(self.draws)[:, None].to(cumulative)) * cumulative[:, -1:]
        tokens = (cumulative < drawn).sum(-1, keepdim=True)
        return torch.full_like(scores, -torch.inf).scatter_(1, tokens, 0.0)


@contextmanager
def default_generation(model: torch.nn.Module) -> Iterator[None]:
    """Set the stored generation settings aside. A penalty or a banned word would hide what the weights know.

    The caller passes an attention mask, so a warning that there is none is kept back.
    """
    stored = {part: own for part in model.modules() if (own := vars(part).get("generation_config")) is not None}
    try:
        for part, own in stored.items():
            part.generation_config = GenerationConfig(
                bos_token_id=own.bos_token_id, decoder_start_token_id=own.decoder_start_token_id
            )
        with _without_mask_warning(), _contiguous_head(model):
            yield
    finally:
        for part, own in stored.items():
            part.generation_config = own


def _contiguous_head(model: Any) -> AbstractContextManager[object]:
    """`generate` hands the head a slice of the states. If it is frozen, torch then copies its weight for each row."""
    if not hasattr(model, "get_output_embeddings") or (head := model.get_output_embeddings()) is None:
        return nullcontext()
    return head.register_forward_pre_hook(
        lambda _, inputs: (inputs[0].clone(memory_format=torch.contiguous_format), *inputs[1:])
    )


@contextmanager
def _without_mask_warning() -> Iterator[None]:
    """`generate` drops a mask that hides nothing. GPT-2 then warns that it got none, if a prompt has its pad token."""

    def is_wanted(record: logging.LogRecord) -> bool:
        return "passing in an `attention_mask`" not in str(record.msg)

    logger = logging.getLogger("transformers.modeling_utils")
    logger.addFilter(is_wanted)
    try:
        yield
    finally:
        logger.removeFilter(is_wanted)


def continue_batch(
    model: PreTrainedModel,
    prompts: Sequence[list[int]],
    max_new_tokens: int,
    stops: list[int],
    finished: Finished | None,
    temperature: float = 0.0,
    seeds: Sequence[str] = (),
) -> list[list[int]]:
    """Each prompt's new tokens, up to one of `stops`, `max_new_tokens`, or the first that make it `finished`.

    They are the likeliest, or at a `temperature` above 0 drawn by chance. Those end in their stop token. Each row has
    one of the `seeds`, so what it draws does not depend on its batch.
    """
    answers: list[list[int]] = [[] for _ in prompts]
    width = max(map(len, prompts))
    pad = stops[0] if stops else 0
    rows = list(range(len(prompts)))
    draws = torch.tensor([[rng.random() for _ in range(max_new_tokens + 1)] for rng in map(random.Random, seeds)])
    keeps_cache = _is_stock(model)
    shared, cache = _shared_start(model, prompts) if max_new_tokens else ([], None)
    prompts = [prompt[len(shared) :] for prompt in prompts]
    width = width - len(shared)
    while rows and (left := max_new_tokens - len(answers[rows[0]])):
        gaps = [width - len(prompts[row]) for row in rows]
        ids = [shared + [pad] * gap + prompts[row] + answers[row] for row, gap in zip(rows, gaps, strict=True)]
        mask = [[1] * len(shared) + [0] * gap + [1] * (len(ids[0]) - len(shared) - gap) for gap in gaps]
        enough = len(rows) * (_LEAVING_WITH_CACHE if keeps_cache else _LEAVING_WITHOUT)
        callback = _Watcher([answers[row] for row in rows], stops, finished, enough, left, keeps_stop=temperature > 0)
        sampler = temperature and Sampler(temperature, iter(draws[rows, max_new_tokens - left :].T))
        output = model.generate(
            input_ids=torch.tensor(ids, device=model.device),
            attention_mask=torch.tensor(mask, device=model.device),
            max_new_tokens=left,
            eos_token_id=stops or None,
            pad_token_id=pad,
            stopping_criteria=StoppingCriteriaList([callback]),
            return_dict_in_generate=keeps_cache,
            synced_gpus=False,  # processes that share a model are given the same prompts
            **({} if cache is None else {CACHE: cache}),
            **({"logits_processor": LogitsProcessorList([sampler])} if sampler else {}),
            **_GREEDY,
        )
        if not callback.ended:
            raise RuntimeError(f"{type(model).__name__}.generate must pass on `stopping_criteria`, and stop no sooner.")
        rows = [rows[n] for n in callback.live]
        cache = _cache_of(output, callback.live) if keeps_cache and rows else None
        keeps_cache = cache is not None
    return answers


def _shared_start(model: PreTrainedModel, prompts: Sequence[list[int]]) -> tuple[list[int], DynamicCache | None]:
    """The tokens that all prompts begin with, such as a system prompt, and each row's cache of them.

    The padding then follows those tokens, which only a model that can be packed is known to allow.
    """
    shared = prompts[0][: common_length([prompt[:-1] for prompt in prompts])]
    if len(prompts) < 2 or len(shared) < _SHORTEST_SHARED or not _is_stock(model):
        return [], None
    support = inspect_model(model, aux_loss=False)
    if support.packing_obstacle or support.window:
        return [], None
    ids = torch.tensor([shared], device=model.device)
    with torch.no_grad():
        cache = model(input_ids=ids, attention_mask=torch.ones_like(ids), use_cache=True, logits_to_keep=1)[CACHE]
    cache.reorder_cache(torch.zeros(len(prompts), dtype=torch.long, device=model.device))
    return shared, cache


def decodes_batches(model: PreTrainedModel) -> bool:
    """Whether a row's answer is the same in a batch. Padding on the left would part it from any virtual tokens."""
    return not virtual_tokens(model) and model.config.model_type not in _READ_THEIR_PADDING


def _is_stock(model: PreTrainedModel) -> bool:
    """Whether the cache that `generate` returns is the whole of the model's state."""
    if is_peft_model(model):
        if any(a.peft_type != "LORA" or getattr(a, "alora_invocation_tokens", 0) for a in model.peft_config.values()):
            return False
        model = model.get_base_model()
    return type(model).__module__.startswith("transformers.models.")


def _cache_of(output: Any, rows: list[int]) -> Any:
    """The keys and values of `rows`, or `None` for a kind of cache that is not known to give them."""
    cache: Any = getattr(output, CACHE, None)
    plain = (DynamicLayer, DynamicSlidingWindowLayer)
    if type(cache) is not DynamicCache or any(type(layer) not in plain for layer in cache.layers):
        return None
    if cache.get_seq_length() != output.sequences.size(1) - 1:
        return None
    cache.reorder_cache(torch.tensor(rows, device=output.sequences.device))
    return cache
