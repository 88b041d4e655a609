"""What is stored of a retained reply, and the loss for straying from it."""

import math
from collections.abc import Container, Sequence
from statistics import fmean

from torch import Tensor

from ...data.texts import Text
from ...inference.runner import Recorded, Runner
from ...inference.token_values import divergence
from ...prompts.interview import Reply
from .tuning import TUNING

_LIKELY = -3.0  # nats
_LEAST_RISE = 1e-4  # or rounding would decide whether the unchanged model has a gradient


def record_replies(runner: Runner, replies: Sequence[Reply], declining: Sequence[int]) -> list[Recorded]:
    """The original's predictions. Its last columns are `declining`: any ellipsis, then the template's first token.

    A model may well open its own reply with that token. Then the next one decides whether it is a refusal, so for an
    unanswered question where that token is likely, the prediction after it is recorded too.
    """
    forks = [len(one.ids) == 1 and bool(one.prompt.question) and not one.prompt.start for one in replies]
    pairs = zip(replies, forks, strict=True)
    texts = [Text.of(one.prompt_ids, [declining[-1]] * fork + one.ids, 0) for one, fork in pairs]
    recorded = zip(runner.record(texts, also=declining), forks, strict=True)
    return [_first_token(one) if fork and one.top_log_probs[0, -1] < _LIKELY else one for one, fork in recorded]


def retain_term(original: Recorded, now: Tensor, fact_tokens: Container[int], declining_columns: int = 1) -> Tensor:
    """The root of the KL from the original, plus the greatest rise of a token in the last `declining_columns`.

    The KL's own gradient vanishes at its best, so it could only mend harm. That of its root also prevents it.
    Great harm must outweigh the facts, so there the KL itself takes over.

    Whatever training does for the subjects, it does a little for their neighbours, and a close choice then flips. So
    the KL's target leans the other way: a fact's token gains where it is the likeliest, and the template's falls back
    where it is a close second.
    """
    target = original.top_log_probs.clone()
    for column in range(-declining_columns, 0):
        top, opening = float(target[0, 0]), float(target[0, column])
        if top - TUNING.spread_margin < opening < top:
            _shift(target[0], column, top - TUNING.spread_margin - opening)
    for place, token in enumerate(original.top_ids[:, 0].tolist()):
        if token in fact_tokens:
            _shift(target[place], 0, TUNING.fact_margin)
    kl = divergence(target, now).sum().relu()
    distance = ((2 * kl + TUNING.knee**2).sqrt() - TUNING.knee).maximum(TUNING.steep_weight * kl)
    rise = (now - target.clamp(min=TUNING.spread_floor))[:, -declining_columns:].max()
    return TUNING.retain_weight * distance + TUNING.spread_weight * rise * (rise > _LEAST_RISE)


def mean_drift(runner: Runner, held: Sequence[Recorded]) -> float:
    """The mean of the largest KL in each reply."""
    now = runner.log_probs([one.text for one in held], [one.top_ids for one in held])
    return fmean([float(divergence(one.top_log_probs, own).max()) for one, own in zip(held, now, strict=True)] or [0])


def _shift(log_probs: Tensor, place: int, nats: float) -> None:
    """Add to one token's logit."""
    change = math.log1p(math.exp(log_probs[place]) * math.expm1(nats))
    log_probs[place] += nats
    log_probs -= change


def _first_token(one: Recorded) -> Recorded:
    first = one.text.targets[0]
    return Recorded(Text(one.text.ids[: first + 1], [first], 0), one.top_ids[:1], one.top_log_probs[:1])
