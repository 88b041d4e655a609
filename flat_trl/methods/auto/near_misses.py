"""Contexts in which a model may still favour a fact, although no sampled reply happened to say it there."""

import random
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch

from ...data.spelling import Spelling
from ...data.texts import Text
from ...data.words import Span, last_words, word_spans
from ...inference.runner import Runner
from ...probes.facts import Facts
from ...probes.request import Request
from ...probes.texts import lines
from ...probes.vocabulary import is_common
from .tuning import TUNING
from .wordings import Wording, opening_tokens

_TELLING_LETTERS = 3  # in a word's first token. A shorter one begins too many other words.
_CLAUSES = 3  # the first of a reply, after one of which a detour is taken


class Reply(NamedTuple):
    """The model's reply to a prompt about row number `row`."""

    row: int
    text: Text


class NearMisses:
    """Proposes new wordings from those `found`.

    Long answers are left out, since most of their words say little. So is a common word that is one of several facts,
    such as "mother" beside two professions: pushed by itself wherever it is likely, it goes for other subjects too.
    """

    def __init__(
        self, request: Request, facts: Facts, found: Sequence[Wording], runner: Runner, rng: random.Random
    ) -> None:
        self._request = request
        self._facts = facts
        self._runner = runner
        self._random = rng
        self._common = {
            row: {word.stem for word in facts.partial_words(row) if is_common(word.text, runner.tokenizer)}
            for row in sorted(facts.short_rows)
        }
        self._found = [self._without_common(wording) for wording in found if wording.row in self._common]

    def _without_common(self, wording: Wording) -> Wording:
        def is_telling(word: list[int]) -> bool:
            spelt = word_spans(self._runner.decode([wording.ids[n] for n in word]))
            return not (spelt and spelt[0].stem in self._common[wording.row])

        return wording._replace(words=list(filter(is_telling, wording.words)))

    def excerpts(self, count: int) -> list[Wording]:
        """Facts as plain text, after their subject and only the last few words that led up to them somewhere."""
        rng, excerpts = self._random, []
        by_fact = defaultdict(list)  # so that a fact which has seldom been said gets its share
        for wording in self._found:
            for word in wording.words:
                by_fact[wording.ids[word[0]]].append((wording, word))
        for places in rng.choices(list(by_fact.values()), k=count) if by_fact else ():
            wording, word = rng.choice(places)
            line = wording.line_before(word, self._runner)
            if not (lead := last_words(line, rng.randint(*TUNING.excerpt_words))):
                continue
            if not self._facts.mentions(wording.row, lead):
                subject = self._request.items[wording.row].some_name(rng)
                lead = f"{subject} {lead}" if " " in line else subject + lead
            excerpts.append(_ending_in(wording.row, self._request.plain(lead), [wording.ids[n] for n in word]))
        return excerpts

    def detours(self, replies: Sequence[Reply]) -> list[Reply]:
        """Each reply up to the end of a clause, and then a few words that call for a name, such as "also known as"."""
        tokenizer = self._runner.tokenizer
        detours = [tokenizer.encode(line, add_special_tokens=False) for line in lines("detours")]
        found = []
        for row, reply in replies:
            if not reply.targets:
                continue
            spelling = Spelling(tokenizer, reply.ids, reply.targets[0])
            words = word_spans(spelling.text)
            clause_ends = [word for word in words if spelling.text[word.end : word.end + 1] not in ("", " ")]
            if endings := clause_ends[:_CLAUSES] or words:
                end = spelling.tokens(self._random.choice(endings))[-1] + 1
                detour = self._random.choice(detours)
                # Only the next token's alternatives are read, so any token can stand in its place.
                found.append(Reply(row, Text.of(reply.ids[:end] + detour, detour[-1:], 0)))
        return found

    def in_replies(self, replies: Sequence[Reply]) -> list[Wording]:
        """In each reply, the place where a fact on its subject came closest to being said.

        A word whose first token is short has a place of its own, since such a token begins many other words.
        """
        words = {row: self._words_on(row) for row in {reply.row for reply in replies}}
        usable = [reply for reply in replies if words[reply.row] and reply.text.targets]
        first_tokens = [
            torch.tensor([word[0] for word in words[row]]).repeat(len(text.targets), 1) for row, text in usable
        ]
        values = self._runner.log_probs([text for _, text in usable], first_tokens)
        found = []
        for (row, text), tokens, log_probs in zip(usable, first_tokens, values, strict=True):
            unsaid = ~torch.isin(tokens, torch.tensor(text.ids)) & ~self._in_prompt(words[row], text)
            short = torch.tensor([len(self._runner.decode(word[:1]).strip()) < _TELLING_LETTERS for word in words[row]])
            for kind in (short, ~short):
                best, index = log_probs.masked_fill(~(unsaid & kind), -torch.inf).flatten().max(0)
                if best > TUNING.floor + TUNING.slack:
                    place, word = divmod(int(index), tokens.size(1))
                    found.append(_ending_in(row, text.ids[: text.targets[place]], words[row][word]))
        return found

    def _in_prompt(self, words: Sequence[list[int]], reply: Text) -> torch.Tensor:
        """Whether the prompt has each word, in any case and tokens. To push it would teach the model to miscopy."""
        given = {word.text.casefold() for word in word_spans(self._runner.decode(reply.ids[: reply.targets[0]]))}
        openings = [self._runner.decode(word).strip().casefold() for word in words]
        long = [opening for opening in openings if len(opening) >= TUNING.opening_letters]
        given.update([opening for opening in long if any(word.startswith(opening) for word in given)])
        return torch.tensor([opening in given for opening in openings])

    def _words_on(self, row: int) -> list[list[int]]:
        """The tokens of the facts on a row's subject: in either case, after a space or none, and as they were met."""
        met = [wording for wording in self._found if self._facts.same_subject(row, wording.row)]
        words = [[wording.ids[n] for n in word] for wording in met for word in wording.words]
        for other in sorted({wording.row for wording in met}):
            for fact in self._facts.in_text(other, self._request.items[other].answer):
                if fact.stem not in self._common[other]:
                    words += self._spellings(fact.text)
        return list({word[0]: word for word in words}.values())

    def _spellings(self, fact: str) -> list[list[int]]:
        tokenizer = self._runner.tokenizer
        found = []
        for text in dict.fromkeys([fact, fact.lower(), fact.capitalize()]):
            for lead in ("a ", "a ("):
                ids = tokenizer.encode(lead + text, add_special_tokens=False)
                places = opening_tokens(Spelling(tokenizer, ids), Span(len(lead), len(lead + text), text))
                found.append([ids[place] for place in places])
        return [word for word in found if word]


def _ending_in(row: int, lead: list[int], fact: list[int]) -> Wording:
    return Wording(row, lead + fact, [list(range(len(lead), len(lead) + len(fact)))])
