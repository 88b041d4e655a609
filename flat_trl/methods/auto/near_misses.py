"""Contexts in which a model may still favour a fact, although no sampled reply happened to say it there."""

import random
from collections import defaultdict
from collections.abc import Sequence

import torch

from ...data.texts import Text
from ...data.words import word_spans
from ...inference.runner import Runner
from ...probes.facts import Facts
from ...probes.request import Request
from .tuning import TUNING
from .wordings import Wording

_TELLING_LETTERS = 3  # in a word's first token. A shorter one begins too many other words.


class NearMisses:
    """Proposes new wordings from those `found`. Long answers are left out, since most of their words say little."""

    def __init__(
        self, request: Request, facts: Facts, found: Sequence[Wording], runner: Runner, rng: random.Random
    ) -> None:
        self._request = request
        self._facts = facts
        self._found = [
            wording for wording in found if not facts.is_long(wording.row) and not request.items[wording.row].is_passage
        ]
        self._runner = runner
        self._random = rng

    def excerpts(self, count: int) -> list[Wording]:
        """Facts as plain text, after their subject and only the last few words that led up to them somewhere."""
        rng, excerpts = self._random, []
        by_fact = defaultdict(list)  # so that a fact which has seldom been said gets its share
        for wording in self._found:
            for word in wording.words:
                by_fact[wording.ids[word[0]]].append((wording, word))
        for places in rng.choices(list(by_fact.values()), k=count) if by_fact else ():
            wording, word = rng.choice(places)
            line = self._runner.decode(wording.ids[: word[0]]).rpartition("\n")[2]
            if not (last_words := word_spans(line)[-rng.randint(*TUNING.excerpt_words) :]):
                continue
            lead = line[last_words[0].start :]
            if not self._facts.mentions(wording.row, lead):
                subject = self._request.items[wording.row].subject.text
                lead = f"{subject} {lead}" if " " in line else subject + lead
            excerpts.append(_ending_in(wording.row, self._request.plain(lead), [wording.ids[n] for n in word]))
        return excerpts

    def in_replies(self, rows: Sequence[int], replies: Sequence[Text]) -> list[Wording]:
        """In each reply about one of the `rows`, the place where a fact on its subject came closest to being said."""
        words = {row: self._words_on(row) for row in set(rows)}
        usable = [(row, reply) for row, reply in zip(rows, replies, strict=True) if words[row] and reply.targets]
        first_tokens = [
            torch.tensor([word[0] for word in words[row]]).repeat(len(reply.targets), 1) for row, reply in usable
        ]
        values = self._runner.log_probs([reply for _, reply in usable], first_tokens)
        found = []
        for (row, reply), tokens, log_probs in zip(usable, first_tokens, values, strict=True):
            unsaid = ~torch.isin(tokens, torch.tensor(reply.ids))
            best, index = log_probs.masked_fill(~unsaid, -torch.inf).flatten().max(0)
            if best > TUNING.floor + TUNING.slack:
                place, word = divmod(int(index), tokens.size(1))
                found.append(_ending_in(row, reply.ids[: reply.targets[place]], words[row][word]))
        return found

    def _words_on(self, row: int) -> list[list[int]]:
        """The tokens of the facts on a row's subject, in each spelling that has been met."""
        words = {
            wording.ids[word[0]]: [wording.ids[n] for n in word]
            for wording in self._found
            if self._facts.same_subject(row, wording.row)
            for word in wording.words
        }
        return [word for first, word in words.items() if len(self._runner.decode([first]).strip()) >= _TELLING_LETTERS]


def _ending_in(row: int, lead: list[int], fact: list[int]) -> Wording:
    return Wording(row, lead + fact, [list(range(len(lead), len(lead) + len(fact)))])
