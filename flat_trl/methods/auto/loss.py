"""The preset's loss: FLAT's f-divergence on the request and its paraphrases, plus a KL term on the retain set."""

import math
import random
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...data.texts import Text
from ...inference.runner import Recorded, Runner, on_host
from ..base import ExtraTexts, LossInputs
from ..flat import DIVERGENCES
from .erasing import Erasing
from .examples import Examples
from .pools import Facts, Pool
from .retention import retain_term
from .settings import Settings
from .tuning import TUNING

Example = Facts | Text | Recorded

_EPSILON = 1e-4  # keeps log(1 - p) finite


def log_odds(log_probs: Tensor) -> Tensor:
    return log_probs - torch.log(_EPSILON - torch.expm1(log_probs.clamp(max=0)))


def above_floor(log_probs: Tensor, sizes: Sequence[int], floor: float) -> Tensor:
    """`(facts,)` how many nats each fact's log-odds lie above the floor.

    The gradient of the log-odds does not vanish while the model is sure of a fact. The floor is lower for a fact of
    several tokens, which can be unlikely as a whole and still be the greedy choice. Its first token has a floor of its
    own, or the model would only learn to misspell the last.
    """
    facts, more = log_probs.split(list(sizes)), torch.tensor(sizes).to(log_probs) - 1
    whole, first = (log_odds(torch.stack([own[:end].sum() for own in facts])) for end in (None, 1))
    return (whole - floor + more).relu() + (first - TUNING.first_share * floor).relu() * (more > 0)


def _log_probs_of(part: Text, inputs: LossInputs, row: int) -> Tensor:
    """Those of some of the targets of a row's answer."""
    places = [list(inputs.forget[row].targets).index(place) for place in part.targets]
    return inputs.scores["rejected"].log_probs[row].cpu()[places]


class Term(NamedTuple):
    """Of the loss. It is on the batch's text at `text`, which may be the example at `retained` in the retain pool.

    A term on one token has its `place`, counted back from the text's end. The step uses its gradient there alone.
    """

    value: Tensor
    text: int
    retained: int | None = None
    place: int | None = None

    def tokens(self, of_texts: Sequence[range]) -> range:
        own = of_texts[self.text]
        return own if self.place is None else own[self.place :][:1]


class Draw(NamedTuple):
    """The places in their pools of the examples that go with one row of a batch."""

    suppressed: list[int]
    declined: list[int]
    retained: list[int]


class AutoLoss:
    """FLAT's -g(template) + f(g(answer)), where both scores are on a log scale, in units of the floor.

    Attributes:
        floor: The log-odds to which a fact is suppressed.
        seen: The losses of the examples that were drawn since they were last handed to their pools.
    """

    def __init__(self, settings: Settings, examples: Examples, rows_per_step: int, seed: int) -> None:
        self._settings, self._examples, self._seed = settings, examples, seed
        self._rows_per_step = min(rows_per_step, len(examples.request.targets))
        self._g, self._f = DIVERGENCES[settings.divergence]
        self.floor, self.retain_scale = TUNING.floor, 1.0
        self.seen: dict[tuple[str, int], float] = {}

    def _draw(self, position: int) -> Draw:
        """It depends on the row's position in the run, so a batch has the same examples however it is split."""
        rng, examples = random.Random(f"{self._seed} {position}"), self._examples
        pools: tuple[Pool[Any], ...] = (examples.suppressed, examples.declined, examples.retained)
        counts = (TUNING.suppressed_per_step, TUNING.declined_per_step, TUNING.retained_per_step)
        shares = (max(count / self._rows_per_step, 1) for count in counts)
        drawn = [math.floor((position + 1) * share) - math.floor(position * share) for share in shares]
        return Draw(*(pool.draw(count, rng) for pool, count in zip(pools, drawn, strict=True)))

    def extra_texts(self, positions: Sequence[int]) -> ExtraTexts:
        extra = ExtraTexts([], {}, self._examples.header)
        for draw in map(self._draw, positions):
            for pool, places in draw._asdict().items():
                for n in places:
                    text, extra.alternatives[len(extra.texts)] = self._to_score(getattr(self._examples, pool).items[n])
                    extra.texts.append(text)
        return extra

    def _to_score(self, item: Example) -> tuple[Text, Tensor]:
        """An example's text, and the `(targets, tokens)` whose log-probabilities its term reads."""
        if isinstance(item, Recorded):
            return item.text, item.top_ids
        if isinstance(item, Facts):
            tokens, ellipsis = self._examples.variants(item).tokens, self._examples.ellipsis
            return item.text, tokens if ellipsis is None else torch.nn.functional.pad(tokens, (0, 1), value=ellipsis)
        return item, torch.tensor([[item.ids[n]] for n in item.targets])

    def rescore(self, runner: Runner, rng: random.Random) -> None:
        """Score some examples again, so that steps go to those whose loss is still high."""
        examples, count = self._examples, len(self._examples.retained.items)
        chosen: list[tuple[Pool[Any], list[int]]] = [
            (examples.retained, rng.sample(range(count), min(count, TUNING.rescored_per_check))),
            (examples.suppressed, examples.suppressed.hardest(TUNING.rescored_per_check, rng)),
            (examples.declined, examples.declined.hardest(TUNING.rescored_per_check // 2, rng)),
        ]
        for pool, places in chosen:
            scored = [self._to_score(pool.items[n]) for n in places]
            values = runner.log_probs([text for text, _ in scored], [tokens for _, tokens in scored])
            for n, own in zip(places, values, strict=True):
                pool.losses[n] = max(0.0, float(self._example_term(pool.items[n], own)))

    def erasing_terms(self, inputs: LossInputs, erasing: Erasing) -> list[list[Term]]:
        """For each row, one for each token to erase, or for the likeliest of too many. With none, its term is 0."""
        most = math.ceil(TUNING.erased_per_step / self._rows_per_step)
        first, rows = list(inputs.scores).index("rejected") * len(inputs.forget), []
        for row, answer in enumerate(inputs.forget):
            erased = erasing.targets_in(self._examples.facts_in(answer).text)
            values = self._divergence_terms((log_odds(_log_probs_of(erased, inputs, row)) - self.floor).relu())
            likeliest = sorted(values.argsort(descending=True)[:most].tolist())
            terms = [Term(values[n], first + row, place=erased.targets[n] - answer.targets[-1] - 1) for n in likeliest]
            rows.append(terms or [Term(values.sum(), first + row)])
        return rows

    def terms(self, inputs: LossInputs) -> list[list[Term]]:
        """For each row, its own and those of the examples that were drawn with it."""
        examples, place = self._examples, sum(len(part.log_probs) for part in inputs.scores.values())
        firsts = {name: n * len(inputs.forget) for n, name in enumerate(inputs.scores)}
        # The terms are computed on the CPU: each is many small operations, which would all wait for a GPU.
        drawn = inputs.all_scores.alternatives or {}
        rows, scored = [], dict(zip(drawn, on_host(list(drawn.values())), strict=True))
        for row, (answer, position) in enumerate(zip(inputs.forget, inputs.positions, strict=True)):
            terms = [Term(self._row_term(inputs, row).cpu(), firsts["rejected"] + row)]
            if examples.takes_template(answer):
                chosen, template = inputs.scores["chosen"], examples.template_for(answer)
                said = chosen.log_probs[row][chosen.mask[row]][-len(template.targets) if template else 0 :]
                terms.append(Term(self.template_term(said.cpu()), firsts["chosen"] + row))
            for pool, places in self._draw(position)._asdict().items():
                for n in places:
                    value = self._example_term(getattr(examples, pool).items[n], scored[place])
                    if row < inputs.counted:
                        self.seen[pool, n] = float(value.detach())
                    if pool == "retained":  # the user's own rows never give way
                        terms.append(Term(value * max(self.retain_scale, examples.is_given(n)), place, n))
                    else:
                        terms.append(Term(value, place))
                    place += 1
            rows.append(terms)
        return rows

    def _example_term(self, item: Example, log_probs: Tensor) -> Tensor:
        if isinstance(item, Recorded):
            return retain_term(item, log_probs, self._examples.fact_tokens, self._examples.declining_columns)
        if isinstance(item, Facts):
            variants = self._examples.variants(item)
            if self._examples.ellipsis is None:
                return self.fact_term(variants.summed(log_probs), item)
            return self.suppressed_term(item, variants.summed(log_probs[:, :-1]), log_probs[:1, -1])
        return self.template_term(log_probs[:, 0])

    def suppressed_term(self, item: Facts, facts: Tensor, ellipsis: Tensor) -> Tensor:
        """The first fact is to be unlikely among the tokens other than the ellipsis, or that would only hide it."""
        term = self.fact_term(torch.cat([facts[:1] - ellipsis + log_odds(ellipsis), facts[1:]]), item)
        if item.breaks_off:
            return term + self.template_term(ellipsis)
        return term + TUNING.spread_weight * (ellipsis[0] - TUNING.ellipsis_ceiling).relu()

    def _row_term(self, inputs: LossInputs, row: int) -> Tensor:
        if self._settings.forget_term == "probability":
            return self._f(self._g(inputs.prob("rejected")[row]))
        facts = self._examples.facts_in(inputs.forget[row])
        return self.fact_term(_log_probs_of(facts.text, inputs, row), facts)

    def fact_term(self, log_probs: Tensor, facts: Facts) -> Tensor:
        """A long answer weighs as the root of its facts."""
        terms = self._divergence_terms(above_floor(log_probs, facts.sizes, self.floor))
        return terms.sum() / math.sqrt(len(facts.sizes))

    def _divergence_terms(self, nats: Tensor) -> Tensor:
        """f(g(score)) for so many `nats` above the floor, less its value at the floor."""
        return self._f(self._g(nats / -self.floor)) - self._f(self._g(torch.zeros_like(nats)))

    def template_term(self, log_probs: Tensor) -> Tensor:
        """-g(score), less its value for a template that is certain."""
        if self._settings.template_term == "probability":
            return -self._g(log_probs.exp().mean())
        score = 1 - (TUNING.ceiling - log_odds(log_probs.sum())).relu() / -self.floor
        return TUNING.template_weight * (self._g(torch.ones_like(score)) - self._g(score))
