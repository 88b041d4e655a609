"""The peers of a subject: others of its kind, which the original model lists."""

import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import cycle
from typing import NamedTuple

import regex

from ..data.sampling import spread
from ..data.texts import Text
from ..data.words import words_of
from ..targets.names import names_in
from ..targets.request import Request, Target
from . import texts
from .interview import Interview, Prompt

_TOKENS, _FIRST_WORDS, _TEMPERATURE = 11, 96, 0.8
_TRIES_EACH = 32  # the most for one target, in each round
_SAMPLED_ROUNDS = 2
_LONGEST_NAME = 6  # words
_PUBLIC_NATS = 15  # a famous name takes about 10, and a private one 20 or more
_CONTEXT = 200  # characters of a question, on either side of its subject


class _Start(NamedTuple):
    """A `text` after which a peer of the `target`'s subject comes, or its rest, if the first word is `given`.

    No two starts with the same `key` go on with the same word.
    """

    target: Target
    text: str
    key: str
    given: str = ""


class Peers:
    """Each subject's peers, as often as they were listed: the model knows the frequent ones best.

    Greedy decoding gives the nearest and the best known, but few. Training would learn those by heart, and refuse all
    others. So the model also sees the target's question about some of those peers, and samples one more.

    Args:
        tries: The prompts in each of four rounds.
    """

    def __init__(
        self, request: Request, interview: Interview, targets: Sequence[Target], tries: int, rng: random.Random
    ) -> None:
        self._request, self._interview, self._rng = request, interview, rng
        self._by_subject, self._by_frame = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
        self._tried = set[tuple[str, str]]()
        targets = spread(targets, tries, _TRIES_EACH)
        starts = {target: cycle(_in_the_question(target)) for target in targets}
        self._decode([start for target in targets if (start := next(starts[target], None))], _in_its_place)
        self._decode(list(map(self._list, targets, cycle([False, True]))), _listed)
        for _ in range(_SAMPLED_ROUNDS):
            self._sample(targets)

    def of(self, target: Target) -> list[str]:
        """Subjects of one question are of one kind, and so share their peers."""
        return [*self._by_subject[target.subject], *self._by_frame[target.frame]]

    def _add(self, target: Target, names: Sequence[str]) -> None:
        names = [own for own in names if len(own) > 1 and not self._request.has_subject(own)]
        self._by_subject[target.subject] += names
        self._by_frame[target.frame] += names

    def _list(self, target: Target, of_peer: bool) -> _Start:
        """It opens with the subject or a peer. Some lists are of those that share the target's fact."""
        name = self._rng.choice(self.of(target)) if of_peer and self.of(target) else target.subject
        return _Start(target, self._rng.choice(texts.lines("peers")).format(names=name, fact=target.fact), name)

    def _decode(self, starts: Sequence[_Start], read: Callable[[str, Target], list[str]]) -> None:
        """Each reply opens with the likeliest word that is new, and is greedy from there."""
        interview = self._interview
        firsts = list(map(self._first_word, starts, interview.next_words([own.text for own in starts], _FIRST_WORDS)))
        asked = [Prompt(start=start.text + first) for start, first in zip(starts, firsts, strict=True)]
        for start, first, reply in zip(starts, firsts, interview.ask(asked, _TOKENS, "for peers"), strict=True):
            line = (start.given + first + interview.runner.decode(reply.ids)).partition("\n")[0].strip()
            self._add(start.target, read(line, start.target))

    def _first_word(self, start: _Start, words: Sequence[str]) -> str:
        subject = start.target.subject
        letter = r" \p{Ll}" if subject.islower() else r" \p{Lu}" if subject != subject.lower() else r" ?\p{Lo}"
        own = subject.removeprefix(start.given) if start.given else f" {subject}"
        alike = (word for word in words if regex.match(letter, word) and not own.startswith(word))
        word = next((word for word in alike if (start.key, word) not in self._tried), "")
        self._tried.add((start.key, word))
        return word

    def _sample(self, targets: Sequence[Target]) -> None:
        starts = []
        for target in targets:
            (before, after), known = _around(target), self._by_frame[target.frame]
            names = dict.fromkeys([target.subject, *self._rng.sample(known, min(2, len(known)))])
            starts.append("".join(f"- {before}{name}{after}\n" for name in names) + f"- {before}".rstrip())
        lines = self._interview.write(starts, _TOKENS, "for peers", _TEMPERATURE, self._rng.randrange(2**31))
        for target, line in zip(targets, lines, strict=True):
            self._add(target, _in_its_place(line, target))


def _around(target: Target) -> tuple[str, str]:
    before, _, after = target.question.partition(target.subject)
    return before[-_CONTEXT:], after[:_CONTEXT]


def _in_the_question(target: Target) -> Iterator[_Start]:
    """The question again, after itself as a solved example. From the subject's first word on, that gives namesakes."""
    before, after = _around(target)
    example = f"- {before}{target.subject}{after} {target.fact}.\n- {before}"
    if " " in target.subject:
        yield _Start(target, example + (first := target.subject.split()[0]), first, first)
    if before:
        yield _Start(target, example.rstrip(), target.question)


def _in_its_place(line: str, like: Target) -> list[str]:
    """What comes before the rest of the question, or else the first name."""
    name, rest, _ = line.partition(_around(like)[1] or "\n")
    if rest and len(words_of(name)) <= _LONGEST_NAME and name.islower() == like.subject.islower():
        return [name]
    names = names_in(text := f"- x {line}", joined_by_and=True)
    return [text[start:end] for start, end in names[:1] if end < len(text)]


def _listed(line: str, like: Target) -> list[str]:
    """The whole items at the start of a list."""
    items = [
        item.strip(' "*\u201c\u201d_')
        for item in regex.split(r",(?: and| or)?| (?:and|or) (?=[^,]*$)|(?<!\b\p{Lu})\.|[;(\u3001]", line)
    ]
    names = []
    for item in filter(None, items[:-1]):
        is_name = names_in(f"- {item}", joined_by_and=True) == [(2, len(item) + 2)] or item.startswith("The ")
        if len(words_of(item)) > (_LONGEST_NAME if is_name else 2) or not (is_name or like.subject.islower()):
            break
        names.append(item)
    return names


def public_among(interview: Interview, names: Iterable[str]) -> set[str]:
    """The names that the model knows from elsewhere, by their likelihood at the start of a list."""
    opening, asked = Prompt(start=texts.lines("peers")[0].partition(" {")[0]), sorted(set(names))
    forced = (interview.forced(opening, f" {name}") for name in asked)
    values = interview.runner.log_probs([interview.fitted(Text.of(one.prompt_ids, one.ids, 0)) for one in forced])
    return {name for name, own in zip(asked, values, strict=True) if -float(own.sum()) < _PUBLIC_NATS}
