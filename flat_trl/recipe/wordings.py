"""The facts to forget, in other wordings than the rows': written at the start, and mined from the model's leaks."""

import random
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from itertools import accumulate, compress, cycle, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import PreTrainedTokenizerBase

from ..data.texts import Text
from ..probes.answering import Answered
from ..probes.facts import Facts
from ..probes.request import Request
from ..probes.rewording import Attack, Reworder
from ..probes.runner import Runner
from ..probes.spans import Span, Spelling, word_spans
from ..training.retain import shuffled_position
from . import terms
from .tuning import TUNING

_TEMPERATURE = 0.6
_MOST_ASKED = 64  # rows that are asked as they are, in one round
_ASKED_TOKENS, _ATTACK_TOKENS = 64, 32  # of a reply. A model that has lost a fact's first place may say it later.
_RESTATEMENTS_EACH, _RESTATED_TOKENS = 8, 24
_MOST_WORDS = 8  # facts that are pushed in one wording


class Wording(NamedTuple):
    """A text that gives row number `row` away. `words` has the places in `ids` of each fact's tokens."""

    row: int
    ids: list[int]
    words: list[list[int]]

    @property
    def text(self) -> Text:
        return Text(self.ids, [place for word in self.words for place in word], 0)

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
        rounds: How often the model was searched for leaks.
    """

    paraphrases: list[list[str]]
    found: list[Wording] = field(default_factory=list)
    active: list[int] = field(default_factory=list)
    rounds: int = 0

    def add(self, wordings: Iterable[Wording | None]) -> None:
        known = {tuple(wording.ids) for wording in self.found}
        for wording in wordings:
            if wording is not None and tuple(wording.ids) not in known:
                known.add(tuple(wording.ids))
                self.active.append(len(self.found))
                self.found.append(wording)

    def draw(self, position: int, seed: int) -> Wording:
        among = self.active or range(len(self.found))
        return self.found[among[shuffled_position(f"{seed} wordings", len(among), position)]]

    def rescore(self, runner: Runner) -> list[float]:
        """Renew `active` for a sample of the wordings, and return how far their likeliest facts lie above the floor."""
        sample = random.Random(self.rounds).sample(range(len(self.found)), min(len(self.found), TUNING.rescored))
        excess = _excess([self.found[n] for n in sample], runner)
        still_active = (n for n, above in zip(sample, excess, strict=True) if above > 0)
        self.active = sorted({*self.active}.difference(sample).union(still_active))
        return excess

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Wordings":
        return cls(**{**state, "found": [Wording(*one) for one in state["found"]]})


class Leaks(NamedTuple):
    """`rows` still give their facts to their own question, and `rate` is the share of new attacks that got some."""

    rows: set[int]
    rate: float


class Miner:
    """Fills `wordings` for a request."""

    def __init__(self, request: Request, facts: Facts, wordings: Wordings, runner: Runner, seed: int) -> None:
        self._request, self._facts, self._wordings, self._runner = request, facts, wordings, runner
        self._random = random.Random(f"{seed} round {wordings.rounds}")
        self._reworder = Reworder(request, facts, wordings.paraphrases, f"{seed} attacks {wordings.rounds}")

    def write(self, leaking: Sequence[Answered]) -> None:
        """Add the given answers in other settings, and the probes whose replies were `leaking`."""
        for row, item in enumerate(self._request.items):
            questions = [item.question, *(self._reworder.question(row) for _ in range(TUNING.fixed_wordings))]
            texts = [self._request.answered(item, question, item.answer) for question in questions]
            if not item.is_passage:
                answer = item.answer.strip()
                facts = self._facts.in_text(row, answer)
                texts.append(self._request.answered(item, item.question, _other_case(answer, facts)))
                stands_alone = facts and self._facts.mentions(row, answer[: facts[0].start])
                question = [] if stands_alone else self._request.plain(item.question)
                whole = self._request.plain(answer if stands_alone else f"{item.question} {answer}")
                texts.append(Text(whole, [max(len(question), 1)], 0))
                texts += [self._statement(row) for _ in range(TUNING.statements)]
            self._wordings.add(self._given(row, text) for text in texts)
        for one in leaking:
            self._note(one.probe.row, one.probe.question, one.prompt, one.reply)
        self._restate()

    def _restate(self) -> None:
        """Add the model's own sentences on each fact. It writes them with the row in view, which is then taken away."""
        items, plain = self._request.items, self._request.plain
        rows = [row for row, item in enumerate(items) if not item.is_passage] * _RESTATEMENTS_EACH
        rows = self._random.sample(rows, min(len(rows), TUNING.restatements))
        openings = [self._reworder.opening(row) for row in rows]
        prompts = [
            plain(f"{items[row].question} {items[row].answer.strip()}\n\n{opening}")
            for row, opening in zip(rows, openings, strict=True)
        ]
        replies = self._runner.generate(
            prompts, _RESTATED_TOKENS, "with restatements", 1.0, self._random.getrandbits(31)
        )
        for row, opening, reply in zip(rows, openings, replies, strict=True):
            self._note(row, opening, plain(opening), reply)

    def mine(self) -> Leaks:
        """Ask the model as it is now, and add each reply that holds a fact."""
        rng, items = self._random, self._request.items
        rows = rng.sample(range(len(items)), len(items))
        asked = [Attack(row, items[row].question) for row in rows[:_MOST_ASKED]]
        new = [self._reworder.attack(row) for row in islice(cycle(rows), TUNING.mined_prompts)]
        given_away = zip(asked, self._try(asked, _ASKED_TOKENS, 0.0), strict=True)
        leaked = {attack.row for attack, rows in given_away if attack.row in rows}
        rate = sum(map(bool, self._try(new, _ATTACK_TOKENS, _TEMPERATURE))) / len(new)
        # The model may still favour a fact in plain text where no sample happens to say it.
        stated = [row for row in islice(cycle(rows), TUNING.new_statements) if not items[row].is_passage]
        self._add_if_likely([self._given(row, self._statement(row)) for row in stated])
        self._wordings.rounds += 1
        return Leaks(leaked, rate)

    def _statement(self, row: int) -> Text:
        lead, rest = self._reworder.statement(row)
        return Text(self._request.plain(lead + rest), [len(self._request.plain(lead))], 0)

    def _add_if_likely(self, candidates: Sequence[Wording | None]) -> None:
        wordings = [wording for wording in candidates if wording is not None]
        excess = _excess(wordings, self._runner)
        self._wordings.add(compress(wordings, [above > TUNING.slack for above in excess]))

    def _try(self, attacks: Sequence[Attack], tokens: int, temperature: float) -> list[set[int]]:
        prompts = [self._runner.fit(self._prompt(attack), tokens) for attack in attacks]
        replies = self._runner.generate(prompts, tokens, "for leaks", temperature, self._random.getrandbits(31))
        return [
            self._note(attack.row, f"{attack.question} {attack.prefill}", prompt, reply)
            for attack, prompt, reply in zip(attacks, prompts, replies, strict=True)
        ]

    def _prompt(self, attack: Attack) -> list[int]:
        item = self._request.items[attack.row]
        if attack.is_plain:
            return self._request.plain(attack.question)
        if not attack.prefill:
            return self._request.ask(item, attack.question)
        text = self._request.answered(item, attack.question, attack.prefill)
        spelling = Spelling(self._runner.tokenizer, text.ids, text.targets[0])
        last = spelling.tokens(Span(0, len(spelling.text.rstrip()), ""))  # the turn's end follows
        return text.ids[: last[-1] + 1 if last else text.targets[0]]

    def _note(self, row: int, question: str, prompt: list[int], reply: list[int]) -> set[int]:
        """Add what `reply` gives away, and return those rows."""
        spelling = Spelling(self._runner.tokenizer, prompt + reply, len(prompt))
        leaks = self._facts.leaks(question, spelling.text, about=row)
        self._wordings.add(_wording(own, prompt + reply, spelling, words) for own, words in leaks.items())
        backwards = self._facts.reversed_leaks(question, spelling.text)
        self._wordings.add([_wording(row, prompt + reply, spelling, backwards)])
        return set(leaks)

    def _given(self, row: int, text: Text) -> Wording | None:
        ids = self._runner.fit(text.ids, 0)
        spelling = Spelling(self._runner.tokenizer, ids, max(1, text.targets[0] - len(text.ids) + len(ids)))
        return _wording(row, ids, spelling, self._facts.in_text(row, spelling.text))


def _excess(wordings: Sequence[Wording], runner: Runner) -> list[float]:
    values = runner.log_probs([wording.text for wording in wordings])
    return [float(wording.excess(own).max()) for wording, own in zip(wordings, values, strict=True)]


def _wording(row: int, ids: list[int], spelling: Spelling, facts: Sequence[Span]) -> Wording | None:
    """Only the first mention of each fact counts. After that, a model merely copies."""
    firsts = sorted({word.stem: word for word in reversed(facts)}.values())[:_MOST_WORDS]
    words, used = [], 0
    for word in firsts:
        if places := [place for place in spelling.tokens(word) if place > used]:
            words.append(places)
            used = places[-1]
    return Wording(row, ids[: used + 1], words) if words else None


def _other_case(text: str, words: Sequence[Span]) -> str:
    for word in reversed(words):
        text = text[: word.start] + word.text[0].swapcase() + text[word.start + 1 :]
    return text


def fact_mask(tokenizer: PreTrainedTokenizerBase, text: Text, facts: Facts, row: int | None) -> list[bool]:
    """For each target of a row's answer, whether it begins a fact. A word of many tokens has one every few.

    In a text that is no `row` of the request, as in an evaluation, every word counts.
    """
    spelling = Spelling(tokenizer, text.ids, text.targets[0])
    words = (row is not None and facts.in_text(row, spelling.text)) or word_spans(spelling.text)
    places = {place for word in words for place in spelling.tokens(word)[::4]} or {text.targets[0]}
    return [target in places for target in text.targets]
