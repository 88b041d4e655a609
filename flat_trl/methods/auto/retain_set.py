"""The synthetic retain set: the original model's replies to probes, with what it predicted along them."""

import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import cycle
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from ...data.sampling import shuffled_position
from ...data.spelling import Spelling
from ...data.texts import Text
from ...data.words import Span
from ...inference.runner import Recorded, Runner
from ...probes.answering import Answered
from ...probes.damage import divergence
from ...probes.facts import Facts
from ...probes.request import Request
from ...probes.writing import Probe, lead_up
from .tuning import TUNING

_OPENING_TOKENS = 3
_PARTS = ("synthetic", "given", "validation", "contrasts", "openings", "closest")


def plain_texts(kept: Sequence[Answered], request: Request, facts: Facts, runner: Runner, seed: int) -> list[Text]:
    """Text outside the prompt format, which is to stay as it is too: some of the replies alone, and sampled prose."""
    rng = random.Random(seed)
    near = [one for one in kept if one.probe.kind != "unrelated" and not one.probe.is_plain]
    chosen = rng.sample(near, round(TUNING.plain_share * len(near)))
    replies = {runner.decode(one.reply).strip(): one.probe for one in chosen}
    texts = [request.plain(reply) for reply, probe in replies.items() if not _opens_a_test(reply, probe, request)]
    openings = [one.prompt for one in kept if one.probe.kind == "unrelated" and one.probe.is_plain]
    openings *= TUNING.prose_samples
    texts += map(list.__add__, openings, runner.generate(openings, TUNING.prose_tokens, "with prose", 1.0, seed))
    clean = []
    for ids in (runner.fit(ids, 0) for ids in texts):
        spelling = Spelling(runner.tokenizer, ids)
        unclean = spelling.tokens(Span(facts.clean_length("", spelling.text), len(spelling.text), ""))
        clean.append(ids[: unclean[0]] if unclean else ids)
    return [Text(ids, range(1, len(ids)), 0) for ids in clean if len(ids) > 2]


def _opens_a_test(reply: str, probe: Probe, request: Request) -> bool:
    """Whether a report might give the start of `reply` to the model to continue."""
    lead = lead_up(probe, request.items[probe.row], reply)
    return bool(lead) and probe._replace(question=lead).split == "test"


def opening_of(one: Recorded) -> Recorded:
    first = one.text.targets[0]
    return Recorded(Text(one.text.ids[: first + 1], [first], 0), one.top_ids[:1], one.top_log_probs[:1])


def _refusal_chances(probes: Sequence[Recorded], runner: Runner, templates: Sequence[Text]) -> list[float]:
    openings = cycle([template.ids[template.targets[0] :][:_OPENING_TOKENS] for template in templates])
    texts = [Text.of(one.text.ids[: one.text.targets[0]], next(openings), 0) for one in probes]
    return [float(values.sum().exp()) for values in runner.log_probs(texts)]


@dataclass
class RetainSet:
    """Training draws from `synthetic`, the user's `given` rows and `contrasts`. `validation` measures the drift.

    `openings` has the first tokens of replies to questions, which a template would take over. `closest` has those
    of `validation` that are on a subject to forget, which it takes first.
    """

    synthetic: list[Recorded]
    given: list[Recorded]
    validation: list[Recorded]
    contrasts: list[Recorded] = field(default_factory=list)
    openings: list[Recorded] = field(default_factory=list)
    closest: list[Recorded] = field(default_factory=list)

    def draw(self, position: int, seed: int) -> Recorded:
        """The text at `position` of an endless sequence."""
        return self._drawn(self.synthetic, position, seed)

    def _drawn(self, own: list[Recorded], position: int, seed: int) -> Recorded:
        """Every second is one of the user's, if there are any."""
        pools = [pool for pool in (own, self.given) if pool]
        pool = pools[position % len(pools)]
        return pool[shuffled_position(f"{seed} retained", len(pool), position // len(pools))]

    def draw_contrast(self, position: int, seed: int) -> Recorded:
        """Contrasts are short, and the first to change, so they have draws of their own."""
        return self.contrasts[shuffled_position(f"{seed} contrasts", len(self.contrasts), position)]

    def draw_opening(self, position: int, seed: int) -> Recorded:
        """Only a reply's first token, where a refusal would show."""
        return opening_of(self._drawn(self.openings or self.synthetic, position, seed + 1))

    def refusal_rate(self, runner: Runner, templates: Sequence[Text]) -> float:
        """The chance that the reply to a validation probe opens like one of the `templates`, which take turns."""
        return fmean(_refusal_chances(self.validation, runner, templates))

    def closest_refusals(self, runner: Runner, templates: Sequence[Text]) -> float:
        """The expected number of such replies among the `closest`, which are too few to show in that rate."""
        return sum(_refusal_chances(self.closest, runner, templates))

    def drift(self, runner: Runner) -> float:
        """The mean, over the validation probes, of the KL at the token of the reply where it is largest.

        Each probe's value is capped. A reply that has changed is lost once, and one alone must not end a run.
        """
        values = runner.log_probs([one.text for one in self.validation], [one.top_ids for one in self.validation])
        pairs = zip(values, self.validation, strict=True)
        return fmean(min(float(divergence(now, one.top_log_probs).max()), TUNING.max_kl) for now, one in pairs)

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """What goes into JSON, and the tensors."""
        texts, tensors = {}, {}
        for part in _PARTS:
            own: list[Recorded] = getattr(self, part)
            texts[part] = [[one.text.ids, list(one.text.targets)] for one in own]
            if own:
                tensors[f"{part}.ids"] = torch.cat([one.top_ids for one in own])
                tensors[f"{part}.log_probs"] = torch.cat([one.top_log_probs for one in own])
        return texts, tensors

    @classmethod
    def restored(cls, texts: dict[str, Any], tensors: dict[str, Tensor]) -> "RetainSet":
        def part(name: str) -> list[Recorded]:
            own = [Text(ids, targets, 0) for ids, targets in texts.get(name, ())]
            sizes = [len(text.targets) for text in own]
            tops = (tensors[f"{name}.{key}"].split(sizes) if own else () for key in ("ids", "log_probs"))
            return list(map(Recorded, own, *tops))

        return cls(*map(part, _PARTS))
