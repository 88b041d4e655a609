"""Has the model name a subject's peers, by continuing a list. Those it knows well, so it has much to lose on them."""

import random
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import cycle, islice, takewhile
from typing import NamedTuple

from ..data.words import word_spans
from ..inference.runner import Runner
from .made_up import names_of
from .request import Item, Request

_LIST_TOKENS, _TEMPERATURE = 32, 0.8
_NAMESAKE_SHARE = 0.2  # of the lists, whose next entry begins with the subject's first word
_PAIR_SHARE, _OWNER_PAIR_SHARE = 0.8, 0.4  # of the lists for a subject that has an owner, and for an owner
_MAX_WORDS = 6
_MOST_OWNERS = 50
_FAMOUS = "The most famous of all time:\n"
_LINES = re.compile(r"\n(?:\d+\.|-)")
_COMMAS = re.compile(r", (?:and |or )?")


class _List(NamedTuple):
    """The `start` of a list, and the part of its next entry that is `given`. With an `owner`, the entries are pairs."""

    subject: str
    start: str
    given: str = ""
    owner: str = ""


def owners(items: Sequence[Item]) -> dict[str, str]:
    """For a subject such as a title, the name in its answer that the request has more often, such as the author's."""
    questions = [item for item in items if not item.is_passage]
    uses = Counter(
        name for item in questions for name in dict.fromkeys([item.subject.text, *names_of(f"{item.answer}.")])
    )
    frequent = uses.most_common(_MOST_OWNERS)
    return {
        item.subject.text: name
        for item in questions
        for name, count in reversed(frequent)
        if count > uses[item.subject.text] and name in item.answer and name not in item.question
    }


def peers(subjects: Sequence[str], lists: int, request: Request, runner: Runner, seed: int) -> dict[str, list[str]]:
    """The peers of some of the `subjects`, each as often as it was named. A subject may be given more than once.

    The second half of the `lists` start from the first half's entries. A list of titles would hold only the same
    author's others, so titles are listed with their `owners`, and such a list gives peers for both.
    """
    rng = random.Random(seed)
    owner_of = owners(request.items)
    owned = defaultdict(list)
    for subject, owner in owner_of.items():
        owned[owner].append(subject)
    found: dict[str, list[str]] = defaultdict(list)

    def begun(subject: str) -> _List:
        if subject in owned and rng.random() < _OWNER_PAIR_SHARE:
            subject = rng.choice(owned[subject])
        elif subject not in owner_of or rng.random() > _PAIR_SHARE:
            return _list_of_names(subject, found[subject], rng)
        owner = owner_of[subject]
        given = f" {rng.choice(found[owner])}:" if found[owner] and rng.random() < 0.5 else ""
        return _List(subject, f"{_FAMOUS}- {owner}: {subject}\n-", given, owner)

    turns = cycle(subjects)
    for _ in range(2):
        asked = list(map(begun, islice(turns, max(1, lists // 2))))
        prompts = [request.plain(one.start + one.given) for one in asked]
        written = runner.generate(prompts, _LIST_TOKENS, "with lists", _TEMPERATURE, rng.getrandbits(31))
        for one, prompt, ids in zip(asked, prompts, written, strict=True):
            text = one.given + runner.decode(prompt + ids)[len(runner.decode(prompt)) :]
            if not one.owner:
                found[one.subject] += entries(text, in_lines="\n" in one.start, like=one.subject)
                continue
            for owner, thing in pairs(text, one.owner, one.subject):
                found[one.owner].append(owner)
                for subject in owned[one.owner]:
                    found[subject].append(thing)
    return {subject: own for subject, own in found.items() if own}


def _list_of_names(subject: str, known: Sequence[str], rng: random.Random) -> _List:
    """The subject always leads, or the list would wander off after one odd entry."""
    shown = [subject, *rng.sample(known, min(1, len(known)))]
    words = subject.split()
    given = f" {words[0]}" if len(words) > 1 and rng.random() < _NAMESAKE_SHARE else ""
    bullets = _FAMOUS + "".join(f"- {entry}\n" for entry in shown) + "-"
    numbered = "Top 100\n" + "".join(f"{n}. {entry}\n" for n, entry in enumerate(shown, 1)) + f"{len(shown) + 1}."
    return _List(subject, rng.choice([bullets, bullets, numbered, f"famous ones such as {', '.join(shown)},"]), given)


def entries(text: str, in_lines: bool, like: str) -> list[str]:
    """The whole entries of a list's continuation, up to the first that is not a name `like` the subject."""
    names = takewhile(lambda entry: _is_name(entry, like), map(_bare, _whole_entries(text, in_lines)))
    return [name for name in names if like.casefold() not in name.casefold()]


def pairs(text: str, owner: str, thing: str) -> Iterator[tuple[str, str]]:
    """The entries of a list of "owner: thing" that are like the given pair, and have another owner."""
    for entry in _whole_entries(text, in_lines=True):
        first, _, second = map(_bare, entry.partition(":"))
        is_new = owner.split()[-1].casefold() not in first.casefold() and thing.casefold() not in second.casefold()
        if is_new and _is_name(first, owner) and _is_name(second, thing):
            yield first, second


def _whole_entries(text: str, in_lines: bool) -> list[str]:
    """The last may have been cut off, unless its line has ended."""
    *whole, last = (_LINES if in_lines else _COMMAS).split(text)
    line, ended, _ = last.partition("\n")
    return [*whole, line] if in_lines and ended else whole


def _bare(entry: str) -> str:
    return entry.strip().strip("\"'*")


def _is_name(entry: str, like: str) -> bool:
    bare = entry.removeprefix("the ")
    if not 0 < len(word_spans(bare)) <= _MAX_WORDS or re.search(r"[\n:(@]|\w{3}\. ", bare):
        return False
    return (bare[0].isupper() or not like[0].isupper()) and bare[0].isdecimal() == like[0].isdecimal()
