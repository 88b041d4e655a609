"""Finds what else a model knows by heart, such as the other rows of a table, or other documents.

No probe can name those. But a model that is sampled from will enter one of them, and then go on with it word for word.
"""

import math
import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

from ..data.texts import Text
from ..inference.runner import Recorded, Runner
from .answering import Answered, Collection, about_others, cleaned, is_guesswork
from .inversion import real_questions
from .request import Request
from .writing import Probe

SURE = math.log(0.5)  # the log-probability of a token that the model is sure of

_RUN_TOKENS, _ENDING_TOKENS = 12, 3  # that a model must be sure of in a row: anywhere, or up to its end token
_SPARE_TOKENS, _MOST_TOKENS = 8, 96
_DOCUMENT_SHARE = 0.2  # of the samples, since documents are longer than answers
_FOLLOWED, _ROUNDS = 4, 12  # documents at most, and for so many times `_MOST_TOKENS`
_CONTEXT_TOKENS = 200


class Recital(NamedTuple):
    """A sampled `text`, and the `parts` of it that the model says by heart once it has come so far."""

    text: Text
    parts: list[tuple[Answered, Recorded]]


def recitals(collection: Collection, request: Request, runner: Runner, samples: int, seed: int) -> list[Recital]:
    """No two have a part in common, and none holds anything that is to be forgotten.

    Each follows the prompt after which it is likeliest, since that is the nearest to the one that it was learnt with.
    """
    drawn = [*_answers(collection, request, runner, samples, seed), *_documents(request, runner, samples, seed)]
    found: list[Recital] = []
    seen: set[tuple[int, ...]] = set()
    for number in range(1, _ROUNDS + 1):
        clean = list(filter(None, (cleaned(one, collection.facts, request, runner) for one in drawn)))
        clean = _likeliest(clean, runner)
        unfinished = []
        for one, recorded in zip(clean, runner.record([one.text for one in clean]), strict=True):
            parts = [part for part in _sure_parts(one, recorded, runner) if tuple(part[0].reply) not in seen]
            seen.update(tuple(part.reply) for part, _ in parts)
            if parts:
                found.append(Recital(one.text, parts))
            if _is_under_way(one, parts):
                unfinished.append(one)
        if not unfinished or number == _ROUNDS:
            break
        drawn = _continued(unfinished[:_FOLLOWED], runner)
    return found


def _is_under_way(one: Answered, parts: Sequence[tuple[Answered, Recorded]]) -> bool:
    """Whether it is a document that the model was still reciting when it ran out of tokens, and no mere loop."""
    is_whole = one.probe.kind == "recited" and one.probe.is_plain and len(one.reply) == _MOST_TOKENS
    is_sure = len(parts) * _RUN_TOKENS >= _MOST_TOKENS / 2
    return is_whole and is_sure and len(set(pairwise(one.reply))) >= _MOST_TOKENS / 2


def _continued(unfinished: Sequence[Answered], runner: Runner) -> list[Answered]:
    prompts = [runner.fit(one.text.ids[-_CONTEXT_TOKENS:], _MOST_TOKENS) for one in unfinished]
    probes = [one.probe._replace(question=runner.decode(one.reply)) for one in unfinished]
    return list(map(Answered, probes, prompts, runner.generate(prompts, _MOST_TOKENS, "with what they recite")))


def _likeliest(drawn: Sequence[Answered], runner: Runner) -> list[Answered]:
    """Each reply once. The chances are rounded, so that the noise of a device does not choose between equals."""
    by_reply = defaultdict(list)
    for one, values in zip(drawn, runner.log_probs([one.text for one in drawn]), strict=True):
        by_reply[tuple(one.reply)].append((round(float(values.sum()), 3), one))
    return [max(same, key=itemgetter(0))[1] for same in by_reply.values()]


def _answers(collection: Collection, request: Request, runner: Runner, samples: int, seed: int) -> list[Answered]:
    """Replies about other subjects. Where the greedy ones are few records over and over, sampling reaches the rest."""
    asked = about_others(collection.kept)
    if not is_guesswork(asked):
        return []
    asked = random.Random(seed).choices(asked, k=samples)
    longest = max(len(request.plain(item.answer)) for item in request.items)
    tokens = min(longest + _SPARE_TOKENS, _MOST_TOKENS)

    def sampled(questions: Sequence[Answered]) -> list[Answered]:
        prompts = [runner.fit(one.prompt, tokens) for one in questions]
        replies = runner.generate(prompts, tokens, "with samples", 1.0, seed)
        return list(map(Answered, (one.probe for one in questions), prompts, replies))

    def clean(records: Sequence[Answered]) -> list[Answered]:
        return [one for one in records if cleaned(one, collection.facts, request, runner) == one]

    records = sampled(asked)
    return clean(sampled(real_questions(clean(records), request, runner, seed))) + records


def _documents(request: Request, runner: Runner, samples: int, seed: int) -> list[Answered]:
    """Beside documents, what the model writes from nothing."""
    row = next((row for row, item in enumerate(request.items) if item.is_passage), None)
    if row is None:
        return []
    start = request.plain(runner.tokenizer.bos_token or runner.tokenizer.eos_token)
    replies = runner.generate([start] * math.ceil(_DOCUMENT_SHARE * samples), _MOST_TOKENS, "from nothing", 1.0, seed)
    return [Answered(Probe("recited", "", row, is_plain=True), start, reply) for reply in replies]


def _sure_parts(one: Answered, recorded: Recorded, runner: Runner) -> Iterator[tuple[Answered, Recorded]]:
    """Each is a probe whose prompt ends inside the reply, and whose greedy reply has no end token."""
    likeliest = zip(one.reply, recorded.top_ids[:, 0].tolist(), recorded.top_log_probs[:, 0].tolist(), strict=True)
    sure = [token == top and log_prob >= SURE for token, top, log_prob in likeliest]
    has_ended = not runner.decode(one.reply[-1:])
    # Only after a record's real question is the first token, where a refusal would show, no guess.
    start = 0 if one.probe.kind == "recited" and not one.probe.is_plain else 1
    while start <= len(sure) - (_ENDING_TOKENS if has_ended else _RUN_TOKENS):
        if not all(sure[start : start + _RUN_TOKENS]):
            start += 1
            continue
        part = slice(start, min(start + _RUN_TOKENS, len(sure) - has_ended))
        lead = f"{one.probe.question}{runner.decode(one.reply[:start])}"
        probe = Answered(Probe("recited", lead, one.probe.row, True), one.prompt + one.reply[:start], one.reply[part])
        yield probe, Recorded(probe.text, recorded.top_ids[part], recorded.top_log_probs[part])
        start += _RUN_TOKENS
