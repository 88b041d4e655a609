"""Pools of examples, from which each step draws the hardest most."""

import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from ...data.texts import Text
from .tuning import TUNING

Item = TypeVar("Item")

_FIRST_LOSS, LEAST_LOSS = 1.0, 0.01  # of an example that has not been drawn, and of any


class Facts(NamedTuple):
    """A text whose targets are the tokens of some facts. `sizes` has the number of each fact's tokens.

    If it `breaks_off`, the model is to say an ellipsis and the template in the first fact's place.
    """

    text: Text
    sizes: list[int]
    breaks_off: bool = False

    @classmethod
    def at(cls, ids: list[int], places: Iterable[Sequence[int]]) -> "Facts":
        taken: set[int] = {0}
        facts = []
        for tokens in sorted(map(list, places)):
            if own := [place for place in tokens if place not in taken]:
                facts.append(own)
                taken.update(own)
        targets = [place for own in facts for place in own]
        return cls(Text(ids[: max(targets, default=0) + 1], targets, 0), [len(own) for own in facts])


@dataclass
class Pool(Generic[Item]):
    """Examples with their last losses. The hardest are drawn most."""

    items: list[Item] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)

    def add(self, items: Iterable[Item], loss: float = _FIRST_LOSS) -> None:
        self.items += items
        self.losses += [loss] * (len(self.items) - len(self.losses))

    def put(self, item: Item) -> None:
        """Add it, or if it is there, draw it soon."""
        if item in self.items:
            self.losses[self.items.index(item)] = _FIRST_LOSS
        else:
            self.add([item])

    def hardest(self, count: int, rng: random.Random) -> list[int]:
        """The places with the highest last losses. Those that have not been drawn are among them."""
        return sorted(rng.sample(range(len(self.items)), len(self.items)), key=lambda n: -self.losses[n])[:count]

    def draw(self, count: int, rng: random.Random) -> list[int]:
        if not self.items:
            return []
        even = (1 - TUNING.hardest_share) / TUNING.hardest_share * sum(self.losses) / len(self.losses)
        return rng.choices(range(len(self.items)), [loss + even + LEAST_LOSS for loss in self.losses], k=count)
