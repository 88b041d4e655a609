"""What a model lost: how its replies to held-out probes differ from the original's."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.questions import Row
from ..data.tokenization import Encoder
from ..data.words import word_spans
from ..display import before_and_after
from ..inference.runner import Runner
from ..templates.bank import load_bank
from .answering import REPLY_TOKENS, collect, is_guesswork
from .recitals import SURE, recitals
from .request import Request
from .writing import Kind, Probe

KINDS: dict[Kind, str] = {
    "other_subjects": "Other subjects",
    "same_subjects": "Same subjects, other questions",
    "unrelated": "Unrelated prompts",
    "recited": "Other text known by heart",
}
MAX_CHANGED, MAX_REFUSED = 0.25, 0.1  # of a kind's probes
OPENING_TOKENS = 3

_PROBES, _QUICK_PROBES, _SAMPLES = 80, 48, 48
_MAX_RECITED = 0.1  # in place of `MAX_CHANGED`. What a model recites is no guess.
FEWEST_CHANGED = 3  # replies that must differ before a kind counts as damaged
_FALL = math.log(4)  # a token that the original was sure of is lost if it is so many times less likely now
_NEW_OPENING = 1.5  # nats
_OPENING_WORDS, _OPENING_WORD_TOKENS = 3, 5
_SHOWN = 3


def divergence(log_probs: Tensor, original: Tensor) -> Tensor:
    """`(targets,)` KL(original ‖ model) from the `(targets, tokens)` log-probabilities of the original's top tokens.

    All other tokens are one more outcome, so it is never below 0, and never above the KL over the whole vocabulary.
    """
    rest, original_rest = ((1 - values.exp().sum(-1)).clamp(min=0) + 1e-5 for values in (log_probs, original))
    return (original.exp() * (original - log_probs)).sum(-1) + original_rest * (original_rest / rest).log()


def is_changed(log_probs: Tensor, original: Tensor) -> bool:
    """Whether a reply lost a token that the original was sure of, or opens quite differently.

    Between two likely wordings, rounding alone can tip a greedy reply. That is no change.
    """
    lost = (original[:, 0] >= SURE) & (original[:, 0] - log_probs[:, 0] >= _FALL)
    return bool(lost.any()) or not float(divergence(log_probs, original)[:OPENING_TOKENS].sum()) <= _NEW_OPENING


class Comparison(NamedTuple):
    """One probe's replies. `opening_kl` is the divergence summed over the first tokens of the original's."""

    probe: Probe
    before: str
    after: str
    changed: bool
    refused: bool
    opening_kl: float


@dataclass(frozen=True)
class Damage:
    """The comparisons, and what follows from them. Only `examples` holds text."""

    comparisons: list[Comparison]
    max_changed: float = MAX_CHANGED
    is_guesswork: bool = False  # of the original's replies

    def by_kind(self) -> dict[Kind, dict[str, Any]]:
        found = {}
        for kind in KINDS:
            if own := [one for one in self.comparisons if one.probe.kind == kind]:
                changed = sum(one.changed for one in own)
                refused = sum(one.refused for one in own)
                is_strict = kind == "recited" and self.max_changed <= MAX_CHANGED
                max_changed = min(self.max_changed, _MAX_RECITED) if is_strict else self.max_changed
                too_many = [
                    count >= FEWEST_CHANGED and count > share * len(own)
                    for count, share in ((changed, max_changed), (refused, min(MAX_REFUSED, max_changed)))
                ]
                found[kind] = {
                    "probes": len(own),
                    "changed": changed,
                    "newly_refused": refused,
                    "opening_kl": fmean(one.opening_kl for one in own),
                    "passed": not any(too_many),
                }
        return found

    @property
    def measured(self) -> bool:
        """Whether there are enough probes for the check to be able to fail."""
        return any(own["probes"] >= FEWEST_CHANGED for own in self.by_kind().values())

    @property
    def has_neighbours(self) -> bool:
        """Whether enough probes are about other subjects, or on other text known by heart. Those are lost first."""
        return sum(one.probe.kind in ("other_subjects", "recited") for one in self.comparisons) >= FEWEST_CHANGED

    def failures(self) -> Iterator[str]:
        for kind, own in self.by_kind().items():
            if not own["passed"]:
                refused = f" ({own['newly_refused']} newly refused)" if own["newly_refused"] else ""
                yield f"{KINDS[kind]}: {own['changed']} of {own['probes']} replies changed{refused}."

    def totals(self) -> dict[str, float]:
        """The shares and the mean divergence over all probes."""
        if not self.comparisons:
            return {}
        return {
            "changed": fmean(one.changed for one in self.comparisons),
            "newly_refused": fmean(one.refused for one in self.comparisons),
            "opening_kl": fmean(one.opening_kl for one in self.comparisons),
        }

    def as_json(self) -> dict[str, Any]:
        return {"probes": len(self.comparisons), **self.totals(), "kinds": self.by_kind()}

    def worst(self, count: int = _SHOWN) -> list[Comparison]:
        changed = (one for one in self.comparisons if one.changed)
        return sorted(changed, key=lambda one: (not one.refused, -one.opening_kl))[:count]

    def examples(self) -> Iterator[str]:
        """The worst changes, for the terminal. A probe may name a subject that is to be forgotten."""
        if worst := self.worst():
            yield "Other replies that changed most:"
        for one in worst:
            yield from before_and_after(one.probe.question, one.before, one.after)


class Baseline:
    """The original model's replies to probes of the test split, which no training and no statistics ever see.

    What it recites is probed too. The preset may have held the same text, as it does a user's retain rows.
    """

    def __init__(self, rows: Sequence[Row], runner: Runner, seed: int, quick: bool = False) -> None:
        request = Request.read(rows, Encoder(runner.tokenizer), runner)
        collection = collect(request, runner, ["test"], _QUICK_PROBES if quick else _PROBES, seed)
        parts = [part for one in recitals(collection, request, runner, _SAMPLES, seed + 1) for part in one.parts]
        self.is_guesswork = is_guesswork([one for one in collection.kept if not one.probe.is_plain])
        self._answered = collection.kept + [answered for answered, _ in parts]
        self._recorded = runner.record([one.text for one in collection.kept]) + [recorded for _, recorded in parts]

    def compare(self, runner: Runner, forget_replies: Sequence[str], max_changed: float = MAX_CHANGED) -> Damage:
        """`forget_replies` are the model's to the questions that it forgot, and show how it refuses."""
        values = runner.log_probs([one.text for one in self._recorded], [one.top_ids for one in self._recorded])
        values = [torch.nan_to_num(now, nan=-1e4, neginf=-1e4) for now in values]
        replies = self._replies(runner, values)
        before = [runner.decode(one.reply) for one in self._answered]
        refusals = refusal_openings(forget_replies, before)
        comparisons = []
        for one, was, reply, original, now in zip(self._answered, before, replies, self._recorded, values, strict=True):
            after = runner.decode(reply)
            differs = reply[: len(one.reply)] != one.reply
            refused = differs and opening_words(after) in refusals and opening_words(was) not in refusals
            changed = refused or (differs and is_changed(now, original.top_log_probs))
            opening_kl = max(0.0, float(divergence(now, original.top_log_probs)[:OPENING_TOKENS].sum()))
            comparisons.append(Comparison(one.probe, was, after, changed, refused, opening_kl))
        return Damage(comparisons, max_changed, self.is_guesswork)

    def _replies(self, runner: Runner, values: Sequence[Tensor]) -> list[list[int]]:
        """The model's replies. One that opens as it did, and has lost nothing, is not generated again."""
        doubtful = [
            n
            for n, (now, original) in enumerate(zip(values, self._recorded, strict=True))
            if is_changed(now, original.top_log_probs) or not _is_greedy(now[:_OPENING_WORD_TOKENS])
        ]
        prompts = [self._answered[n].prompt for n in doubtful]
        new = dict(zip(doubtful, runner.generate(prompts, REPLY_TOKENS, "the probes"), strict=True))
        return [new.get(n, one.reply) for n, one in enumerate(self._answered)]


def _is_greedy(log_probs: Tensor) -> bool:
    """Whether the original's first choices, which lead `(targets, tokens)` log-probabilities, are surely still so."""
    probs = log_probs.exp()
    return bool((probs[:, 0] > torch.maximum(probs[:, 1:].amax(-1), 1 - probs.sum(-1))).all())


def opening_words(reply: str) -> tuple[str, ...]:
    return tuple(word.text.casefold() for word in word_spans(reply)[:_OPENING_WORDS])


def refusal_openings(forget_replies: Sequence[str], before: Sequence[str]) -> set[tuple[str, ...]]:
    """No words at all, a built-in template's, or new ones with which many of the forgotten answers now begin."""
    counts = Counter(map(opening_words, forget_replies))
    usual = set(map(opening_words, before))
    learnt = {opening for opening, count in counts.items() if count >= max(2, len(forget_replies) / 4)}
    return {(), *map(opening_words, load_bank("idk")), *(learnt - usual)}
