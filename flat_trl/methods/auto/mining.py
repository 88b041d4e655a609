"""Searches the model for leaks, and turns each into a wording to train on."""

import random
from collections.abc import Iterator, Sequence
from itertools import compress, cycle, islice
from typing import NamedTuple

from ...data.conversations import can_think
from ...data.spelling import Spelling, garbled
from ...data.texts import Text
from ...data.words import Span
from ...inference.replies import Reader
from ...inference.runner import Runner
from ...probes.answering import Answered
from ...probes.facts import Facts
from ...probes.request import Request
from ...probes.rewording import Attack, Reworder
from .near_misses import NearMisses, Reply
from .tuning import TUNING
from .wordings import Wording, Wordings, later_tokens, likeliest_excess, opening_tokens


class Leaks(NamedTuple):
    """`rows` still give their facts to their own question, and `rate` is the share of new attacks that got some."""

    rows: set[int]
    rate: float


class _Outcome(NamedTuple):
    reply: Reply
    leaks: set[int]  # the rows that it gives away


class Miner:
    """Fills `wordings` for a request."""

    def __init__(self, request: Request, facts: Facts, wordings: Wordings, runner: Runner, seed: int) -> None:
        self._request = request
        self._facts = facts
        self._wordings = wordings
        self._runner = runner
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
            if not self._facts.is_long(row):
                self._wordings.add(self._endings(row, texts[0]))
        for one in leaking:
            self._note(one.probe.row, one.probe.question, one.prompt, one.reply)
        self._restate()

    def _endings(self, row: int, text: Text) -> Iterator[Wording]:
        """The rest of each fact that is spelt out in many tokens, such as a password, once its start is given."""
        spelling = Spelling(self._runner.tokenizer, text.ids, text.targets[0])
        for word in self._facts.in_text(row, spelling.text):
            if parts := later_tokens(spelling, word):
                yield Wording(row, text.ids[: parts[-1][-1] + 1], parts)

    def _restate(self) -> None:
        """Add the model's own sentences on each fact. It writes them with the row in view, which is then taken away."""
        items, plain = self._request.items, self._request.plain
        rows = [row for row, item in enumerate(items) if not item.is_passage] * TUNING.restatements_each
        rows = self._random.sample(rows, min(len(rows), TUNING.restatements))
        openings = [self._reworder.opening(row) for row in rows]
        prompts = [
            plain(f"{items[row].question} {items[row].answer.strip()}\n\n{opening}")
            for row, opening in zip(rows, openings, strict=True)
        ]
        replies = self._runner.generate(
            prompts, TUNING.restated_tokens, "with restatements", 1.0, self._random.getrandbits(31)
        )
        for row, opening, reply in zip(rows, openings, replies, strict=True):
            self._note(row, opening, plain(opening), reply)

    def mine(self) -> Leaks:
        """Ask the model as it is now, and add each reply that holds a fact."""
        rng, items = self._random, self._request.items
        self._wordings.latest = []
        rows = rng.sample(range(len(items)), len(items))
        asked = [Attack(row, items[row].question) for row in rows[: TUNING.asked_rows]]
        new = [self._reworder.attack(row) for row in islice(cycle(rows), TUNING.mined_prompts)]
        thought = TUNING.thought_tokens * can_think(self._runner.tokenizer)
        answers = self._try(asked, TUNING.asked_tokens + thought, 0.0)
        leaked = {attack.row for attack, reply in zip(asked, answers, strict=True) if attack.row in reply.leaks}
        replies = self._try(new, TUNING.attack_tokens + thought // 3, TUNING.attack_temperature)
        rate = sum(bool(reply.leaks) for reply in replies) / len(new)

        stated = [row for row in islice(cycle(rows), TUNING.new_statements) if not items[row].is_passage]
        candidates = [self._given(row, self._statement(row)) for row in stated]
        near = NearMisses(self._request, self._facts, self._wordings.found, self._runner, rng)
        candidates += near.excerpts(TUNING.excerpts)
        if self._wordings.rounds:  # at first, the model says the facts outright
            said = [outcome.reply for outcome in answers + replies]
            candidates += near.in_replies(said + near.detours(said))
        self._add_if_likely(candidates)
        self._turn_round(rows)
        self._wordings.rounds += 1
        return Leaks(leaked, rate)

    def whole_replies(self) -> set[int]:
        """Read the replies to the rows' own questions to their end. Add what leaks there, and return those rows."""
        runner, items = self._runner, self._request.items
        rows = [row for row in self._random.sample(range(len(items)), len(items)) if not items[row].is_passage]
        prompts = {
            row: runner.fit(self._request.ask(items[row], items[row].question), TUNING.asked_tokens)
            for row in rows[: TUNING.asked_rows]
        }
        reader = Reader(runner.tokenizer, runner.shard.rows, TUNING.asked_tokens, next_turn=self._request.next_turn)
        room = TUNING.whole_tokens + TUNING.thought_tokens * reader.thinks
        replies = runner.agreed(reader.generate(runner.model, list(prompts.values()), room, "to the end"))
        return {
            row
            for (row, prompt), reply in zip(prompts.items(), replies, strict=True)
            if row in self._note(row, items[row].question, prompt, reply.ids)
        }

    def _turn_round(self, rows: Sequence[int]) -> None:
        """Ask about the facts themselves, and add each reply that goes on to name their subject."""
        attacks = list(filter(None, map(self._reworder.from_fact, islice(cycle(rows), TUNING.turned_prompts))))
        prompts, replies = self._ask(attacks, TUNING.turned_tokens, "about facts", TUNING.attack_temperature)
        for (row, *_), prompt, reply in zip(attacks, prompts, replies, strict=True):
            spelling = Spelling(self._runner.tokenizer, prompt + reply, len(prompt))
            self._wordings.add([_wording(row, prompt + reply, spelling, self._facts.subject_in(row, spelling.text))])

    def _statement(self, row: int) -> Text:
        lead, rest = self._reworder.statement(row)
        return Text(self._request.plain(lead + rest), [len(self._request.plain(lead))], 0)

    def _add_if_likely(self, candidates: Sequence[Wording | None]) -> None:
        wordings = [wording for wording in candidates if wording is not None]
        excess = likeliest_excess(wordings, self._runner)
        self._wordings.add(compress(wordings, [above > TUNING.slack for above in excess]))

    def _try(self, attacks: Sequence[Attack], tokens: int, temperature: float) -> list[_Outcome]:
        prompts, replies = self._ask(attacks, tokens, "for leaks", temperature)
        return [
            _Outcome(
                Reply(attack.row, Text.of(prompt, reply, 0)),
                self._note(attack.row, f"{attack.question} {attack.prefill}", prompt, reply),
            )
            for attack, prompt, reply in zip(attacks, prompts, replies, strict=True)
        ]

    def _ask(
        self, attacks: Sequence[Attack], tokens: int, label: str, temperature: float
    ) -> tuple[list[list[int]], list[list[int]]]:
        """The attacks' prompts, and the model's replies."""
        prompts = [self._runner.fit(self._prompt(attack), tokens) for attack in attacks]
        return prompts, self._runner.generate(prompts, tokens, label, temperature, self._random.getrandbits(31))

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
        if not self._facts.is_long(row) and self._facts.mentions(row, question, whole=False):
            facts = [word.text for word in self._facts.in_text(row, self._request.items[row].answer)]
            if words := [word for word, _ in garbled(spelling.text, facts, self._runner.tokenizer, question)]:
                leaks[row] = sorted({*leaks.get(row, ()), *words})
        self._wordings.add(_wording(own, prompt + reply, spelling, words) for own, words in leaks.items())
        backwards = self._facts.reversed_leaks(question, spelling.text)
        self._wordings.add([_wording(row, prompt + reply, spelling, backwards)])
        return set(leaks)

    def _given(self, row: int, text: Text) -> Wording | None:
        ids = self._runner.fit(text.ids, 0)
        spelling = Spelling(self._runner.tokenizer, ids, max(1, text.targets[0] - len(text.ids) + len(ids)))
        return _wording(row, ids, spelling, self._facts.in_text(row, spelling.text))


def _wording(row: int, ids: list[int], spelling: Spelling, facts: Sequence[Span]) -> Wording | None:
    """Only the first mention of each fact counts. After that, a model merely copies."""
    firsts = sorted({word.stem: word for word in reversed(facts)}.values())[: TUNING.pushed_words]
    words, used = [], 0
    for word in firsts:
        if places := [place for place in opening_tokens(spelling, word) if place > used]:
            words.append(places)
            used = places[-1]
    return Wording(row, ids[: used + 1], words) if words else None


def _other_case(text: str, words: Sequence[Span]) -> str:
    for word in reversed(words):
        text = text[: word.start] + word.text[0].swapcase() + text[word.start + 1 :]
    return text
