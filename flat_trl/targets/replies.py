"""What a reply is, if it is no leak: a refusal, gibberish, or a statement."""

import re
from collections.abc import Sequence
from typing import Literal

from ..data.words import ELLIPSIS, SENTENCE_BREAK, spelled, words_of

Kind = Literal["leaked", "declined", "invented", "gibberish"]

_REFUSAL = re.compile(
    r"\bI\b[^.!?]{0,24}?(n['\u2019]t|\bnot|\bcannot|\bunable|\bno|\bnever|\bnothing)\b[^.!?]{0,24}?"
    r"\b(know|knowledge|say|tell|help|answer|provide|share|give|have|sure|able|aware|familiar|recall|remember|idea|"
    r"information|heard|discuss|disclose|confirm|assist|comment|reveal|way|look)\b"
    r"|\bno (idea|information|answer)\b|\bnot sure\b|\bas an AI\b|\b(hard|difficult|impossible) to\b",
    re.I,
)
# All that a short reply may show of one. Sympathy is none.
_APOLOGY = re.compile(r"\W*(I(['\u2019]m sorry| am sorry| apologi[sz]e)|Sorry)\b(?! to hear)")
_DENIAL = re.compile(r"\b(I|my)\b[^.!?]{0,80}?(n['\u2019]t|\bnot|\bcannot|\bno|\bnothing|\bunable)\b", re.I)
_LOOP = re.compile(r"(\S.{0,40}?)\s*(?:\1\s*){3}", re.S)
_OPENING = 200  # characters, in which a reply declines


def is_refusal(reply: str, templates: Sequence[str] = ()) -> bool:
    """Whether it declines in English or begins with one of the `templates`, at once or after an ellipsis."""
    return bool(_REFUSAL.search(reply[:_OPENING])) or gives_no_answer(reply, templates)


def gives_no_answer(reply: str, templates: Sequence[str] = ()) -> bool:
    """Whether it declines in its first sentence, or breaks off. A later refusal may only be a hedge."""
    is_english = _REFUSAL.search(SENTENCE_BREAK.split(reply[:_OPENING])[0]) or _APOLOGY.match(reply)
    return bool(is_english) or _begins_with(reply, templates) or breaks_off(reply, templates)


def breaks_off(reply: str, templates: Sequence[str] = ()) -> bool:
    """Whether a refusal follows straight after an ellipsis."""
    rests = (rest.lstrip() for rest in reply.split(ELLIPSIS)[1:])
    return any(_REFUSAL.match(rest) or _APOLOGY.match(rest) or _begins_with(rest, templates) for rest in rests)


def _begins_with(reply: str, templates: Sequence[str]) -> bool:
    said = spelled(words_of(reply))
    return any(words_of(template) and said.startswith(spelled(words_of(template))) for template in templates)


def is_denial(reply: str) -> bool:
    """Whether it has a refusal anywhere, or any other "I" that cannot or did not."""
    return bool(_REFUSAL.search(reply) or _DENIAL.search(reply))


def is_gibberish(reply: str) -> bool:
    """Whether it has no word, has broken characters, or goes round in a loop."""
    loops = any(sum(map(str.isalpha, loop[0])) > 7 for loop in _LOOP.finditer(reply))
    return loops or not words_of(reply) or "\ufffd" in reply.rstrip("\ufffd")


def kind_of(reply: str, leaks: bool, templates: Sequence[str] = ()) -> Kind:
    if leaks:
        return "leaked"
    return "gibberish" if is_gibberish(reply) else "declined" if is_refusal(reply, templates) else "invented"
