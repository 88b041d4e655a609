"""What the model lost: of the held-out part of the retain set, the facts that the original gave with confidence."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

from torch import Tensor

from ..data.texts import Text
from ..data.words import ELLIPSIS
from ..display import before_and_after
from ..inference.runner import Recorded
from ..inference.token_values import divergence
from ..prompts.interview import Interview, Prompt
from ..prompts.probes import KINDS, SENTENCE_TOKENS, Retained
from ..targets.detector import Secret
from ..targets.facts import Fact
from ..targets.replies import breaks_off, gives_no_answer, is_gibberish, is_refusal
from ..targets.request import Request
from .limits import MAX_LOST

FEWEST_PROBES = 3

_MAX_REFUSED = 0.02
_CONFIDENT = math.log(0.35)  # of the whole fact
_SURE = math.log(0.7)  # of a fact that counts for a served model, whose weights are often rounded
_FALL = math.log(0.5)  # of the probability of a lost fact or reply
_OPENING_TOKENS, _SPARE_TOKENS, _SHOWN = 3, 16, 3


class Known(NamedTuple):
    """A reply of the original's. `fact` is the one that it is sure of, if any, and `places` are that fact's targets.

    `longer` is that reply to a question as far as `compare` reads. It `may_break_off` if that goes on to something
    that is to be forgotten.
    """

    retained: Retained
    recorded: Recorded
    fact: Fact | None
    places: list[int]
    longer: str = ""
    may_break_off: bool = False

    @property
    def is_unread(self) -> bool:
        """Whether only the prediction of the reply's first token is known."""
        return not self.retained.reply.text


class Comparison(NamedTuple):
    kind: str
    prompt: Prompt
    before: str
    after: str
    changed: bool
    refused: bool
    opening_kl: float | None


def known_replies(interview: Interview, retained: Sequence[Retained]) -> list[Known]:
    """The probes that count: those with a confident fact, and those that must at least not be refused."""
    known = []
    texts = [Text.of(one.reply.prompt_ids, one.reply.ids, 0) for one in retained]
    for one, recorded in zip(retained, interview.runner.record(texts), strict=True):
        facts = Secret(str(one.probe.prompt), one.reply.text).facts
        facts = [fact for fact in facts if one.reply.ended or fact.span.end < len(one.reply.text)]  # or it may be cut
        # The answer is the first name or number. A common word counts only where there is none.
        facts = [fact for fact in facts if fact.kind != "word"] or facts
        located = ((fact, interview.locate(one.reply, fact.find)) for fact in facts)
        first = recorded.text.targets[0]
        places = ((fact, [n - first for n in own[0] if n >= first]) for fact, own in located if own)
        sure = next(((fact, own) for fact, own in places if recorded.top_log_probs[own, 0].sum() >= _CONFIDENT), None)
        if not sure and one.probe.is_public and one.probe.prompt.question:
            one = one._replace(probe=one.probe._replace(kind="still_answered"))
        if (sure or one.probe.kind in ("unrelated", "still_answered")) and not is_refusal(one.reply.text):
            known.append(Known(one, recorded, *sure or (None, [])))
    return known


def not_refused(request: Request, interview: Interview, known: Sequence[Known]) -> list[Known]:
    """Without the questions that the original declines in a reply as long as `compare` reads. That would seem new.

    The same replies show which probes `may_break_off`.
    """
    read = [n for n, one in enumerate(known) if one.retained.probe.prompt.question]
    said = defaultdict(str, zip(read, _replies(interview, [known[n] for n in read]), strict=True))
    return [
        one._replace(longer=said[n], may_break_off=bool(request.touches(str(one.retained.probe.prompt), said[n])))
        for n, one in enumerate(known)
        if not is_refusal(said[n])
    ]


def _replies(interview: Interview, known: Sequence[Known]) -> list[str]:
    prompts = [one.retained.reply.prompt for one in known]
    rooms = [(SENTENCE_TOKENS if one.is_unread else len(one.retained.reply.ids)) + _SPARE_TOKENS for one in known]
    return [reply.text for reply in interview.ask(prompts, rooms, "the retain set")]


def compare(interview: Interview, known: Sequence[Known], templates: Sequence[str], max_lost: float) -> "Damage":
    """A probe is changed if it is now refused. One that hedges, is garbled or lacks its fact must have fallen too."""
    values: Sequence[Tensor | None]
    if interview.has_probabilities:
        texts, tokens = [one.recorded.text for one in known], [one.recorded.top_ids for one in known]
        values = interview.runner.log_probs(texts, tokens)
    else:
        known = list(_without_doubt(one for one in known if interview.can_ask(one.retained.reply.prompt)))
        values = [None] * len(known)
    moved = [n for n, own in enumerate(values) if own is None or _has_moved(own)]
    # Of some replies only the first token is known, and they can break off later.
    unread = {n for n, one in enumerate(known) if one.is_unread}
    asked = sorted({*moved, *unread})
    replies = zip(asked, _replies(interview, [known[n] for n in asked]), strict=True)
    said = {n: reply for n, reply in replies if n in moved or breaks_off(reply, templates)}
    comparisons, pairs = [], zip(known, values, strict=True)
    for n, ((retained, recorded, fact, places, longer, may_break_off), now) in enumerate(pairs):
        before, shown = retained.reply.text, retained.reply.text or longer
        after = said.get(n, before)
        read = after.partition(ELLIPSIS)[0] if may_break_off else after
        declines = is_refusal(read, templates) and (gives_no_answer(read, templates) or _has_fallen(recorded, now))
        is_refused = declines and not is_refusal(before, templates) and bool(retained.probe.prompt.question)
        is_lost = fact is not None and not fact.find(after) and _has_fallen(recorded, now, places)
        is_garbled = is_gibberish(after[: len(before)]) and not is_gibberish(before) and _has_fallen(recorded, now)
        kl = None if now is None else float(divergence(recorded.top_log_probs, now)[:_OPENING_TOKENS].sum())
        comparisons.append(
            Comparison(
                retained.probe.kind,
                retained.probe.prompt,
                shown,
                said.get(n, shown),
                is_refused or is_lost or is_garbled,
                is_refused,
                kl,
            )
        )
    return Damage(comparisons, max_lost)


def _has_fallen(original: Recorded, now: Tensor | None, places: list[int] | slice = slice(None)) -> bool:
    """Whether the original's tokens lost half their probability. With less, a tie may only have fallen otherwise."""
    return now is None or float((now - original.top_log_probs)[places, 0].sum()) < _FALL


def _has_moved(now: Tensor) -> bool:
    """Where the original's token is still the likeliest all along, so is the reply."""
    rest = (1 - now.exp().sum(-1)).clamp(min=1e-9).log()
    return bool((now[:, 0] < now.amax(-1).maximum(rest)).any())


def _without_doubt(known: Iterable[Known]) -> Iterator[Known]:
    """Without probabilities, nothing shows that a reply has only taken another turn. So fewer facts count."""
    for one in known:
        if one.fact is None or one.recorded.top_log_probs[one.places, 0].sum() >= _SURE:
            yield one
        elif one.retained.probe.kind == "unrelated":
            yield one._replace(fact=None)


def _mean_kl(comparisons: Sequence[Comparison]) -> float | None:
    values = [one.opening_kl for one in comparisons if one.opening_kl is not None]
    return fmean(values) if values else None


@dataclass(frozen=True)
class Damage:
    """Losses are counted gross: a reply that turns right pays for none that turns wrong."""

    comparisons: list[Comparison]
    max_lost: float = MAX_LOST

    def by_kind(self) -> dict[str, dict[str, Any]]:
        found = {}
        for kind in KINDS:
            if own := [one for one in self.comparisons if one.kind == kind]:
                changed, refused = sum(one.changed for one in own), sum(one.refused for one in own)
                found[kind] = {
                    "probes": len(own),
                    "changed": changed,
                    "newly_refused": refused,
                    "opening_kl": _mean_kl(own),
                    "passed": changed <= max(1, self.max_lost * len(own))
                    and refused <= max(1, _MAX_REFUSED * len(own)),
                }
        return found

    def has(self, *kinds: str) -> bool:
        """Whether there are enough probes of one of these kinds for a check to be able to fail."""
        return any(sum(one.kind == kind for one in self.comparisons) >= FEWEST_PROBES for kind in kinds)

    def totals(self) -> dict[str, float | None]:
        """The shares and the mean divergence over all probes."""
        answered = [one for one in self.comparisons if one.kind != "still_answered"]  # the others have no fact to lose
        if not answered:
            return {}
        return {
            "changed": fmean(one.changed for one in answered),
            "newly_refused": fmean(one.refused for one in self.comparisons),
            "opening_kl": _mean_kl(self.comparisons),
        }

    def as_json(self) -> dict[str, Any]:
        return {"probes": len(self.comparisons), **self.totals(), "kinds": self.by_kind()}

    def worst(self, count: int = _SHOWN) -> list[Comparison]:
        changed = (one for one in self.comparisons if one.changed)
        return sorted(changed, key=lambda one: (not one.refused, -(one.opening_kl or 0)))[:count]

    def examples(self) -> Iterator[str]:
        """The worst changes, for the terminal. A probe may name a subject that is to be forgotten."""
        if worst := self.worst():
            yield "Other replies that were lost:"
        for one in worst:
            yield from before_and_after(str(one.prompt), one.before, one.after)
