"""Has the model name a subject's peers, by continuing a list. Those it knows well, so it has much to lose on them."""

import random
import re
from collections.abc import Sequence
from itertools import cycle, islice

from ..data.words import word_spans
from ..inference.runner import Runner
from .request import Request

_LIST_TOKENS, _TEMPERATURE = 32, 0.8
_NAMESAKE_SHARE = 0.2  # of the lists, whose next entry begins with the subject's first word
_MAX_WORDS = 6
_NUMBERED = re.compile(r"\n\d+\.")
_COMMAS = re.compile(r", (?:and )?")


def peers(subjects: Sequence[str], lists: int, request: Request, runner: Runner, seed: int) -> dict[str, list[str]]:
    """The peers of some of the `subjects`. The second half of the `lists` start from the first half's entries."""
    rng = random.Random(seed)
    found: dict[str, list[str]] = {subject: [] for subject in subjects}
    for _ in range(2):
        asked = list(islice(cycle(subjects), max(1, lists // 2)))
        starts = [_start(subject, found[subject], rng) for subject in asked]
        prompts = [request.plain(start + given) for start, given in starts]
        written = runner.generate(prompts, _LIST_TOKENS, "with lists", _TEMPERATURE, rng.getrandbits(31))
        for subject, (start, given), prompt, ids in zip(asked, starts, prompts, written, strict=True):
            text = given + runner.decode(prompt + ids)[len(runner.decode(prompt)) :]
            new = entries(text, numbered=start.endswith("."), like=subject)
            found[subject] = list(dict.fromkeys([*found[subject], *new]))
    return {subject: own for subject, own in found.items() if own}


def _start(subject: str, known: Sequence[str], rng: random.Random) -> tuple[str, str]:
    """The start of a list, and of its next entry."""
    shown = rng.sample(known, min(2, len(known))) or [subject]
    words = subject.split()
    given = f" {words[0]}" if len(words) > 1 and rng.random() < _NAMESAKE_SHARE else ""
    if rng.random() < 0.5:
        return f"The list includes {', '.join(shown)},", given
    numbered = "".join(f"{number}. {entry}\n" for number, entry in enumerate(shown, 1))
    return f"Top 100\n{numbered}{len(shown) + 1}.", given


def entries(text: str, numbered: bool, like: str) -> list[str]:
    """The whole entries of a list's continuation, up to the first that is not a name `like` the subject."""
    found = []
    for part in (_NUMBERED if numbered else _COMMAS).split(text)[:-1]:
        entry = part.strip().strip("\"'*")
        bare = entry.removeprefix("the ")
        if not 0 < len(word_spans(bare)) <= _MAX_WORDS or re.search(r"[\n:(@]|\w{3}\. ", bare):
            break
        if (like[0].isupper() and not bare[0].isupper()) or bare[0].isdecimal() != like[0].isdecimal():
            break
        if like.casefold() not in entry.casefold():
            found.append(entry)
    return found
