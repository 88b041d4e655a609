"""Invented names that are like a real one. What a model says of those too, it has made up."""

import re

from ..data.words import Span, word_spans

_HEADS = ("Brand", "Malv", "Kest")  # of an invented surname
_KEPT_LETTERS = (3, 4, 2)  # of the real one's ending, which tells of a country


def invented_like(name: str, whole: bool = False) -> list[str]:
    """Each has the first names of `name`, and another surname that ends alike. Or the `whole` name is another."""
    words = word_spans(name)
    changed = words if whole else ([word for word in words if len(word.text) > 2] or words)[-1:]
    names = [name] * len(_HEADS)
    for place, word in enumerate(reversed(changed)):
        new = (_surname(word.text, (number + place) % len(_HEADS)) for number in range(len(_HEADS)))
        names = [own[: word.start] + text + own[word.end :] for own, text in zip(names, new, strict=True)]
    return names


def echoes(text: str, name: str) -> bool:
    """Whether `text` is made from `name`, as a guessed address is."""
    words, text = [word.text.casefold() for word in word_spans(name)], text.casefold()
    return any(word.startswith(text) or (len(word) > 3 and word[:6] in text) for word in words)


def _surname(real: str, number: int) -> str:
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


def renamed(text: str, name: str, other: str) -> str:
    """`text` with each word of `name` replaced by that of `other`, which is invented like it."""
    for real, invented in zip(word_spans(name), word_spans(other), strict=False):
        if real.text != invented.text:
            text = re.sub(_alone(real), invented.text, text, flags=re.IGNORECASE)
    return text


def _alone(word: Span) -> str:
    return rf"(?<![^\W\d_]){re.escape(word.text)}(?![^\W\d_])" if word.text.isascii() else re.escape(word.text)
