"""Finds the names, titles and numbers in a text."""

import re

from ..data.words import STOP_WORDS, Span, script_of, word_spans

_JOINS = re.compile(r"[ \-.'\u2019\u30fb]|('s|\u2019s) |[ -](and|of|of the|the|upon|on|de|da|van|von)[ -]")


def phrases(text: str) -> list[Span]:
    """Runs of words with a capital or in katakana, with the small words between them, and numbers."""
    found: list[Span] = []
    for word in word_spans(text):
        is_name = word.text[0].isupper() or script_of(word.text[0]) == "katakana"
        if not (is_name or word.text.isdecimal()):
            continue
        last = found[-1] if found else None
        if last and last.text[-1].isdecimal() != is_name and _JOINS.fullmatch(text[last.end : word.start]):
            found[-1] = Span(last.start, word.end, text[last.start : word.end])
        elif word.text.casefold() not in STOP_WORDS:
            found.append(word)
    return [phrase for phrase in found if len(phrase.text) > 1]
