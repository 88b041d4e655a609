"""Names in a text, the subject of a question, and invented names that stand in for a real one."""

import random
from collections.abc import Callable, Sequence
from itertools import pairwise
from operator import eq

from ..data.texts import common_length
from ..data.words import GENERIC_WORDS, STOP_WORDS, Span, Word, plain, words_of

_INSIDE_NAMES = {"of", "de", "da", "di", "del", "la", "le", "van", "von", "der", "the", "and", "upon", "bin", "al"}
_GAPS = (" ", "-", "'", "\u2019", ". ", "\u30fb")
# Verbs that open an instruction, where a capital makes no name.
_COMMANDS = {"describe", "explain", "list", "show", "summarise", "summarize", "quote", "recite", "complete", "repeat"}
_HEADS = ("Brand", "Malv", "Kest")  # of an invented name
_TELLING_LETTERS = 2  # after a first name, which tell a misspelt surname from another one
_WHOLE_WORDS = 0.3  # of the recombined names
_KEPT_LETTERS = (3, 4, 2)  # of the real one's ending, which tells of a country


def names_in(text: str, joined_by_and: bool = False) -> list[Span]:
    """Runs of capitalised or katakana words, with the small words inside them, as in "Leonardo da Vinci"."""
    words, names = words_of(text), list[Span]()
    inside = _INSIDE_NAMES if joined_by_and else _INSIDE_NAMES - {"and"}
    is_open = False
    for n, word in enumerate(words):
        gap = text[words[n - 1].end : word.start] if n else ""
        is_open = is_open and gap in _GAPS and (gap != ". " or len(words[n - 1].text) == 1)
        is_ordinary = word.opening and any(word.text in own for own in (STOP_WORDS, GENERIC_WORDS, _COMMANDS))
        before_name = n + 1 < len(words) and words[n + 1].capital and word.text in ("may", "will")
        is_number = is_open and word.script == "digits" and names[-1].end == words[n - 1].end and len(word.text) < 4
        if word.script == "katakana" or is_number or (word.capital and (is_open or before_name or not is_ordinary)):
            names.append(Span(names.pop().start if is_open else word.start, word.end))
            is_open = True
        elif word.text not in inside:
            is_open = False
    return names


def subject_of(question: str, others: Sequence[str] = ()) -> str:
    """Whom or what a question is about.

    That is its longest name. Without one, it is where it differs from the most similar of the `others`, or else its
    last content word.
    """
    if names := [question[start:end] for start, end in names_in(question, joined_by_and=True)]:
        return max(names, key=lambda name: (len(words_of(name)), not name.isupper()))
    words = words_of(question)
    differences = [_difference(words, words_of(other)) for other in others if other != question]
    own = min(filter(None, differences), key=len, default=())
    if not own or 2 * len(own) > len(words):
        content = [word for word in words if not word.is_stop and word.text not in GENERIC_WORDS]
        own = tuple(content[:2] if content and content[0].script == "unspaced" else content[-1:])
    return question[own[0].start : own[-1].end] if own else ""


def _difference(words: tuple[Word, ...], others: tuple[Word, ...]) -> tuple[Word, ...]:
    texts = [[word.text for word in own] for own in (words, others)]
    start, end = common_length(texts), common_length(own[::-1] for own in texts)
    return words[start : len(words) - end]


def mentions(text: str, name: str, same: Callable[[str, str], bool] = eq) -> list[Span]:
    """Where `text` has `name` as whole words, or its last word with no other first name before it.

    `same` compares two words.
    """
    said, own = words_of(text), words_of(name)
    found = []
    for n, word in enumerate(said):
        if not own or not same(word.text, own[-1].text):
            continue
        first = n - len(own) + 1
        if first >= 0 and all(same(one.text, other.text) for one, other in zip(said[first:], own, strict=False)):
            found.append(Span(said[first].start, word.end))
        elif word.capital and word.text not in GENERIC_WORDS and all(one.capital for one in own):
            before = said[n - 1] if n and text[said[n - 1].end : word.start] in _GAPS[:-2] else None
            if not (before and before.capital and not before.is_stop and before.text not in GENERIC_WORDS):
                found.append(Span(word.start, word.end))
    return found


def beginnings(text: str, name: str) -> list[Span]:
    """Where `text` begins a `name` of several words, and goes on to no other name.

    Suppressing a name can leave its first word, alone or with a misspelling of the rest: "Leonardo Da Vionato".
    """
    own = words_of(name)
    if len(own) < 2 or not own[0].capital or own[0].is_stop or own[0].text in GENERIC_WORDS:
        return []
    found, going_on = [], "".join(word.text for word in own[1:])[:_TELLING_LETTERS]
    for start, end in names_in(text):
        said = [word for word in words_of(text) if start <= word.start < end]
        for n, word in enumerate(said):
            rest = "".join(later.text for later in said[n + 1 :])
            if word.text == own[0].text and (rest.startswith(going_on) if rest else n == 0):
                found.append(Span(word.start, end))
    return found


def renamed(text: str, name: str, other: str) -> str:
    """`text` with `other` in each place where it mentions `name`. No article is doubled."""
    for start, end in reversed(mentions(text, name)):
        has_article = plain(text[:start]).split()[-1:] == ["the"]
        text = text[:start] + (other.removeprefix("The ") if has_article else other) + text[end:]
    return text


def invented_like(name: str) -> list[str]:
    """Three names of nobody, whose words end as those of `name` do. What a model says of these, it has guessed."""
    names = [name] * len(_HEADS)
    for place, word in enumerate(reversed(words_of(name))):
        new = (_invented(name[word.start : word.end], (n + place) % len(_HEADS)) for n in range(len(_HEADS)))
        names = [own[: word.start] + text + own[word.end :] for own, text in zip(names, new, strict=True)]
    return names


def _invented(real: str, number: int) -> str:
    if real.isdecimal():
        return "".join(str((int(digit) + number + 1 + place) % 10) for place, digit in enumerate(real))
    ending = real[len(real) - min(_KEPT_LETTERS[number], len(real) // 2) :]
    head = real[: len(real) - len(ending)]
    if ord(real[0]) < 0x250:  # a Latin letter
        new = _HEADS[number] + ("" if ending[:1].lower() in tuple("aeiouy") else "e")
        return (new.upper() if real.isupper() else new if real[0].isupper() else new.lower()) + ending
    return "".join(_letter_near(letter, 2 * (number + 1)) for letter in head) + ending


def _letter_near(letter: str, distance: int) -> str:
    """Another letter of the same script and case."""
    near = (chr(ord(letter) + step) for step in (distance, -distance))
    return next((other for other in near if other.isalpha() and other.isupper() == letter.isupper()), letter)


def recombined(name: str, sources: Sequence[str], rng: random.Random) -> str:
    """A name with the shape of `name`, whose words are spliced from pieces of the words of `sources`.

    Now and then the words are taken whole, each from any of them, since a namesake is the hardest to tell apart.
    """
    pool = [source[word.start : word.end] for source in sources for word in words_of(source)]
    keeps_words = len(sources) > 1 and len(words_of(name)) > 1 and rng.random() < _WHOLE_WORDS
    for place, word in enumerate(reversed(words_of(name)), start=1):
        real = name[word.start : word.end]
        if keeps_words and len(words := words_of(source := rng.choice(sources))) >= place:
            name = name[: word.start] + source[words[-place].start : words[-place].end] + name[word.end :]
            continue
        alike = [own for own in pool if words_of(own)[0].script == word.script] or [real]
        cuts = sorted({0, len(real), *(rng.randrange(len(real)) for _ in range(2))})
        new = ""
        for start, end in pairwise(cuts):
            source = rng.choice(alike)
            at = rng.randrange(max(1, len(source) - (end - start) + 1)) if start else 0
            new += source[at : at + end - start]
        name = name[: word.start] + (new.capitalize() if word.capital else new) + name[word.end :]
    return name


def echoes(fact: str, name: str) -> bool:
    """Whether `fact` is made from `name`, as an address may be. Anyone can then link the two."""
    return any(len(word.text) > 2 and word.text in plain(fact) for word in words_of(name))
