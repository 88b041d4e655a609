"""What is stored of a retained reply, and the loss for straying from it."""

import math
from collections.abc import Container, Sequence

from torch import Tensor

from ...data.texts import Text
from ...inference.runner import Recorded, Runner
from ...inference.token_values import divergence
from ...prompts.interview import Reply
from .tuning import TUNING

_LIKELY = -3.0  # nats
_LEAST_RISE = 1e-4  # or rounding would decide whether the unchanged model has a gradient


def record_texts(runner: Runner, texts: Sequence[Text], firsts: Sequence[int], later: int) -> list[Recorded]:
    """The original's predictions. In each place the last is that of the token which would begin to decline there."""
    pairs = zip(texts, firsts, strict=True)
    return runner.record(texts, also=[[first, *[later] * (len(text.targets) - 1)] for text, first in pairs])


def record_replies(runner: Runner, replies: Sequence[Reply], opening: int, later: int) -> list[Recorded]:
    """`opening` is the template's first token, and `later` that with which a reply that has begun would decline.

    A model may well open its own reply with that token. Then the next one decides whether it is a refusal, so for an
    unanswered question where that token is likely, the prediction after it is recorded too.
    """
    opens = [bool(one.prompt.question) and not one.prompt.start for one in replies]
    forks = [len(one.ids) == 1 and own for one, own in zip(replies, opens, strict=True)]
    texts = [Text.of(one.prompt_ids, [opening] * fork + one.ids, 0) for one, fork in zip(replies, forks, strict=True)]
    firsts = [opening if own else later for own in opens]
    recorded = zip(record_texts(runner, texts, firsts, later), forks, strict=True)
    return [_first_token(one) if fork and one.top_log_probs[0, -1] < _LIKELY else one for one, fork in recorded]


def retain_term(original: Recorded, now: Tensor, fact_tokens: Container[int]) -> Tensor:
    """The root of the KL from the original, plus the greatest rise of a token that would begin to decline.

    The KL's own gradient vanishes at its best, so it could only mend harm. That of its root also prevents it.
    Great harm must outweigh the facts, so there the KL itself takes over.

    Whatever training does for the subjects, it does a little for their neighbours, and a close choice then flips. So
    the KL's target leans the other way: a fact's token gains where it is the likeliest, and the template's falls back
    where it is a close second.
    """
    target = original.top_log_probs.to(now, copy=True)
    top, opening = float(target[0, :-1].max()), float(target[0, -1])
    if top - TUNING.spread_margin < opening < top:
        _shift(target[0], -1, top - TUNING.spread_margin - opening)
    for place, token in enumerate(original.top_ids[:, 0].tolist()):
        if token in fact_tokens:
            _shift(target[place], 0, TUNING.fact_margin)
    kl = divergence(target, now).sum().relu()
    distance = ((2 * kl + TUNING.knee**2).sqrt() - TUNING.knee).maximum(TUNING.steep_weight * kl)
    rise = (now[:, -1] - target[:, -1].clamp(min=TUNING.spread_floor)).max()
    return TUNING.retain_weight * distance + TUNING.spread_weight * rise * (rise > _LEAST_RISE)


def _shift(log_probs: Tensor, place: int, nats: float) -> None:
    """Add to one token's logit."""
    change = math.log1p(math.exp(log_probs[place]) * math.expm1(nats))
    log_probs[place] += nats
    log_probs -= change


def _first_token(one: Recorded) -> Recorded:
    first = one.text.targets[0]
    return Recorded(Text(one.text.ids[: first + 1], [first], 0), one.top_ids[:1], one.top_log_probs[:1])
