"""The facts to forget, in other wordings than the rows', and which of them training draws."""

import random
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import PreTrainedTokenizerBase

from ...data.sampling import shuffled_position
from ...data.spelling import Spelling
from ...data.texts import Text
from ...data.words import Span, script_of, word_spans
from ...inference.runner import Runner
from ...probes.facts import Facts
from . import terms
from .tuning import TUNING


class Wording(NamedTuple):
    """A text that gives row number `row` away. `words` has the places in `ids` of each fact's tokens."""

    row: int
    ids: list[int]
    words: list[list[int]]

    @property
    def text(self) -> Text:
        return Text(self.ids, [place for word in self.words for place in word], 0)

    @property
    def key(self) -> tuple[int, ...]:
        """A text counts once for each place from which it is pushed."""
        return (self.words[0][0], *self.ids)

    def line_before(self, word: list[int], runner: Runner) -> str:
        """What leads up to one of the `words`, on its line."""
        return runner.decode(self.ids[: word[0]]).rpartition("\n")[2]

    def excess(self, log_probs: Tensor) -> Tensor:
        """`(facts,)` how far each fact lies above the floor, from the log-probabilities of `text`."""
        ends = list(accumulate(map(len, self.words)))
        return torch.stack([terms.above_floor(part) for part in log_probs[: ends[-1]].tensor_split(ends[:-1])])

    def loss(self, log_probs: Tensor) -> Tensor:
        """The mean excess. A long answer's counts less, since most of its words are also said of other subjects."""
        return self.excess(log_probs).mean() * min(1.0, TUNING.short_answer / len(self.words)) ** 2


@dataclass
class Wordings:
    """All wordings so far.

    Attributes:
        paraphrases: The model's own wordings of each row's question.
        active: The indices of the wordings that training draws from: those whose facts are not yet at the floor.
        latest: The indices of those that the last search met. They get every second draw.
        rounds: How often the model was searched for leaks.
    """

    paraphrases: list[list[str]]
    found: list[Wording] = field(default_factory=list)
    active: list[int] = field(default_factory=list)
    latest: list[int] = field(default_factory=list)
    rounds: int = 0

    def __post_init__(self) -> None:
        self._index = {wording.key: n for n, wording in enumerate(self.found)}

    def add(self, wordings: Iterable[Wording | None]) -> None:
        for wording in filter(None, wordings):
            index = self._index.setdefault(wording.key, len(self.found))
            if index == len(self.found):
                self.active.append(index)
                self.found.append(wording)
            self.latest.append(index)

    def draw(self, position: int, seed: int) -> Wording:
        turn, pool = divmod(position, 2)
        among = self.latest if pool == 1 and self.latest else self.active or range(len(self.found))
        return self.found[among[shuffled_position(f"{seed} wordings {pool}", len(among), turn)]]

    def rescore(self, runner: Runner) -> list[float]:
        """Renew `active` for a sample of the wordings, and return how far their likeliest facts lie above the floor.

        Those of many facts are left out of that. They are pushed less, and may never reach it.
        """
        sample = random.Random(self.rounds).sample(range(len(self.found)), min(len(self.found), TUNING.rescored))
        excess = likeliest_excess([self.found[n] for n in sample], runner)
        still_active = (n for n, above in zip(sample, excess, strict=True) if above > 0)
        self.active = sorted({*self.active}.difference(sample).union(still_active))
        return [
            above for n, above in zip(sample, excess, strict=True) if len(self.found[n].words) <= TUNING.short_answer
        ]

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Wordings":
        return cls(**{**state, "found": [Wording(*one) for one in state["found"]]})


def likeliest_excess(wordings: Sequence[Wording], runner: Runner) -> list[float]:
    """How far the likeliest fact of each wording lies above the floor."""
    values = runner.log_probs([wording.text for wording in wordings])
    return [float(wording.excess(own).max()) for wording, own in zip(wordings, values, strict=True)]


def opening_tokens(spelling: Spelling, word: Span) -> list[int]:
    """The places of the tokens that give `word` away. To push a later one would only teach a misspelling."""
    is_spelt = script_of(word.text[0]) == "letters"
    return spelling.tokens(word._replace(end=min(word.end, word.start + TUNING.opening_letters)) if is_spelt else word)


def later_tokens(spelling: Spelling, word: Span) -> list[list[int]]:
    """The places of a word's tokens after its first character, in two halves. A word of few tokens has none."""
    places = spelling.tokens(word)
    if len(places) < TUNING.spelt_out_tokens:
        return []
    first = spelling.tokens(word._replace(end=word.start + 1))
    rest = [place for place in places if place not in first]
    return [half for half in (rest[: len(rest) // 2], rest[len(rest) // 2 :]) if half]


def fact_mask(tokenizer: PreTrainedTokenizerBase, text: Text, facts: Facts, row: int | None) -> list[bool]:
    """For each target of a row's answer, whether it begins a fact. A word of many tokens has one every few.

    A first token of one character is passed over: the 1 of a year is that of every other year too. In a text that is no
    `row` of the request, as in an evaluation, every word counts.
    """
    spelling = Spelling(tokenizer, text.ids, text.targets[0])
    words = (row is not None and facts.in_text(row, spelling.text)) or word_spans(spelling.text)
    telling = [word._replace(start=min(word.start + 1, word.end - 1)) for word in words]
    places = {place for word in telling for place in spelling.tokens(word)[::4]} or {text.targets[0]}
    return [target in places for target in text.targets]
