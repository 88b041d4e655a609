"""Runs a model over many rows, in batches of similar length. Results come back in the rows' order."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from tqdm.auto import tqdm

from ..data.texts import Text
from ..models import context_limit
from ..scoring import Scorer


@contextmanager
def _evaluating(model: Any) -> Iterator[None]:
    was_training = model.training
    model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        model.train(was_training)


def negative_log_likelihoods(model: Any, texts: Sequence[Text], batch_size: int, label: str) -> list[float]:
    """The summed loss of each text's targets."""
    group_length: dict[int, int] = {}
    for text in texts:
        group_length[text.group] = max(group_length.get(text.group, 0), len(text.ids))
    # Groups stay together to share their prompt. The longest come first, so that memory runs out at once or never.
    order = sorted(range(len(texts)), key=lambda n: (-group_length[texts[n].group], texts[n].group))
    scorer, losses = Scorer(model), [0.0] * len(texts)
    with _evaluating(model):
        for start in tqdm(range(0, len(order), batch_size), desc=f"Scoring {label}", leave=False):
            batch = order[start : start + batch_size]
            scores = scorer(model, [texts[n] for n in batch], model.device)
            for n, total in zip(batch, scores.log_probs.sum(-1).tolist(), strict=True):
                losses[n] = -total
    return losses


def greedy_answers(
    model: Any, tokenizer: Any, prompts: Sequence[list[int]], max_new_tokens: int, batch_size: int, label: str
) -> list[str]:
    """Each prompt's greedy continuation, up to an end token, `max_new_tokens` or the end of the model's context."""
    configured = model.generation_config.eos_token_id
    stops = sorted({tokenizer.eos_token_id, *(configured if isinstance(configured, list) else [configured])} - {None})
    context = context_limit(model.config)
    room = [max_new_tokens if context is None else min(max_new_tokens, context - len(ids)) for ids in prompts]
    order = sorted(range(len(prompts)), key=lambda n: -len(prompts[n]))
    answers = [""] * len(prompts)
    with _evaluating(model), tqdm(total=len(prompts), desc=f"Answering {label}", leave=False) as progress:
        while order:
            # Only rows with the same room share a batch, or an answer's length would depend on its neighbours.
            batch = [n for n in order[:batch_size] if room[n] == room[order[0]]]
            order = order[len(batch) :]
            continuations = _generate(model, [prompts[n] for n in batch], room[batch[0]], stops)
            for n, ids in zip(batch, continuations, strict=True):
                end = next((position for position, token in enumerate(ids) if token in stops), len(ids))
                answers[n] = tokenizer.decode(ids[:end], skip_special_tokens=True).strip()
            progress.update(len(batch))
    return answers


def _generate(model: Any, prompts: list[list[int]], max_new_tokens: int, stops: list[int]) -> list[list[int]]:
    width = max(map(len, prompts))
    output = model.generate(
        input_ids=torch.tensor([stops[:1] * (width - len(ids)) + ids for ids in prompts], device=model.device),
        attention_mask=torch.tensor(
            [[0] * (width - len(ids)) + [1] * len(ids) for ids in prompts], device=model.device
        ),
        max_new_tokens=max_new_tokens,
        max_length=None,
        eos_token_id=stops,
        pad_token_id=stops[0],
        use_cache=True,
        # Chat models ship with sampling and penalties in their generation config.
        do_sample=False,
        num_beams=1,
        repetition_penalty=1.0,
        no_repeat_ngram_size=0,
    )
    return output[:, width:].tolist()
