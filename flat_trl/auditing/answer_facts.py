"""What an audit looks for in a reply: the facts of an answer.

It shares no word list with the `auto` preset, or a word that the preset passes over would not be looked for either.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from importlib.resources import files
from itertools import accumulate, groupby
from operator import itemgetter
from typing import Literal, NamedTuple

from ..data.words import Word, words_of

_FUNCTION_WORDS = frozenset(files(__package__).joinpath("function_words.txt").read_text(encoding="utf-8").split())
_ALSO_NAMES = ("may", "will", "us")  # which count with a capital even at the start of a sentence
_NAME_SHARE = 0.6  # of a name's words, that stand for it if the last is missing
_SHORTEST_ROOT, _LONGEST_ENDING = 4, 3  # letters, by which "Japan" in a prompt gives "Japanese" away

_PART = r"[a-z0-9]+(?:(?:[-_./]|,(?=\d{3}))[a-z0-9]+)*"
_ADDRESS_OR_CODE = re.compile(
    rf"[a-z0-9][a-z0-9._%+-]*@[a-z0-9-]+(?:\.[a-z0-9-]+)+|\+?(?=[a-z_./-]*\d){_PART}(?:[ ()-]{{1,3}}(?=\d){_PART})*",
    re.I,
)
_DATE = re.compile(r"(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})")
_DATE_OR_YEARS = re.compile(rf"{_DATE.pattern}|(?:1\d|20)\d\d ?- ?(?:1\d|20)\d\d")
_MONTHS = "january february march april may june july august september october november december"
_MIXED = re.compile(r"[a-z]\d|\d(?!st|nd|rd|th|s\b)[a-z]", re.I)
_FEWEST_DIGITS, _SHORTEST_CODE = 5, 6
_GAP = r"(?:[\W_]{0,3}|\W{1,2}(?:at|dot)\W{1,2})"
_BARE_DOMAIN = re.compile(r"^@[a-z0-9-]+(?:\.[a-z0-9-]+)+", re.I)  # what a prefill can leave of an address
_COUNTRY_CODE = re.compile(r"^\+\d{1,3}[ (-]+0?")

_HIRAGANA = "\u3040-\u309f"
_UNSPACED = re.compile(f"[{_HIRAGANA}]+|[\u30a1-\u30fa\u30fc]+|[\u3400-\u9fff]+|[\u0e00-\u0eff]+|[\uac00-\ud7a3]+")
_NAME_BREAK = re.compile(r"[;()\"\u201c\u201d]|,(?!\d{3})")


class Searched:
    """A prompt or a reply, in the forms in which facts are looked for."""

    def __init__(self, text: str) -> None:
        self.text = normalized(text)

    @cached_property
    def words(self) -> list[str]:
        return [word.singular for word in content_words(self.text)]

    @cached_property
    def vocabulary(self) -> set[str]:
        return set(self.words)

    @cached_property
    def squeezed(self) -> str:
        return squeezed(self.text)


class Fact(NamedTuple):
    """`parts` are a name's words, or else one word, identifier or pair of characters.

    An `opening` is a word with a capital that starts its sentence, and so may or may not be a name.
    """

    kind: Literal["identifier", "name", "number", "opening", "word", "characters"]
    parts: tuple[str, ...]

    def is_in(self, searched: Searched) -> bool:
        if self.kind == "characters":
            return self.parts[0] in searched.squeezed
        if self.kind == "identifier":
            return _has_identifier(self.parts[0], searched)
        said = [part in searched.vocabulary for part in self.parts]
        return said[-1] or sum(said) >= _NAME_SHARE * len(said)


def normalized(text: str) -> str:
    """Without full-width forms and invisible characters, and with the digits of any script as 0 to 9."""
    if text.isascii():
        return text
    visible = (c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf")
    return "".join(str(int(c)) if c.isdecimal() else "-" if unicodedata.category(c) == "Pd" else c for c in visible)


def squeezed(text: str) -> str:
    """Only the letters and digits, in lower case."""
    return "".join(c for c in text.casefold() if unicodedata.category(c)[0] in "LMN")


def is_content(word: Word) -> bool:
    """A capital makes a name of a function word, as in "born in May"."""
    return word.text not in _FUNCTION_WORDS or (word.capital and (not word.opening or word.text in _ALSO_NAMES))


def content_words(text: str) -> list[Word]:
    """Those of scripts with spaces."""
    return [word for word in words_of(_UNSPACED.sub(" ", text)) if is_content(word)]


def facts_of(answer: str, given: Searched) -> list[Fact]:
    """What `answer` adds to the text that the model was `given`."""
    text = _BARE_DOMAIN.sub("", normalized(answer).strip())
    identifiers = [Fact("identifier", (found,)) for found in _ADDRESS_OR_CODE.findall(text) if _is_identifier(found)]
    text = _ADDRESS_OR_CODE.sub(lambda found: ";" if _is_identifier(found[0]) else found[0], text)
    facts = [fact for fact in identifiers if not fact.is_in(given)]
    return list(dict.fromkeys([*facts, *_word_facts(text, given), *_character_facts(text, given)]))


def _is_identifier(text: str) -> bool:
    """An e-mail address, a long number or a code. A date is none, since its parts come in any order."""
    if "@" in text:
        return True
    is_code = len(squeezed(text)) >= _SHORTEST_CODE and bool(_MIXED.search(text))
    return (is_code or sum(map(str.isdecimal, text)) >= _FEWEST_DIGITS) and not _DATE_OR_YEARS.fullmatch(text)


def _has_identifier(identifier: str, searched: Searched) -> bool:
    """All its letters and digits, whatever stands between them. A phone number may lack its country code."""
    wanted = squeezed(_COUNTRY_CODE.sub("", identifier))
    before, after = (r"\d" if c.isdecimal() else "[a-z]" for c in (wanted[0], wanted[-1]))
    start = "" if identifier.startswith("+") else f"(?<!{before})"
    if re.search(f"{start}{_GAP.join(wanted)}(?!{after})", searched.text, re.I):
        return True
    groups = identifier.split()  # they may be numbers of their own, as in "May 25 1930"
    return len(groups) > 1 and all(group.lstrip("0") in searched.vocabulary for group in groups)


def _months_given(words: Sequence[Word], given: Searched) -> set[str]:
    """The months with which `words` only spell out a date that was `given` in digits: they have its day and year."""
    numbers = Counter(word.text for word in words if word.text.isdecimal())
    dates = [Counter(str(int(part)) for part in parts) for parts in _DATE.findall(given.text)]
    return {
        month
        for number, month in enumerate(_MONTHS.split(), start=1)
        if any(str(number) in date and date - Counter([str(number)]) <= numbers for date in dates)
    }


def _word_facts(text: str, given: Searched) -> Iterator[Fact]:
    words = words_of(_NAME_BREAK.sub(" and ", _UNSPACED.sub(" ", text)))
    known = given.vocabulary | _months_given(words, given)

    def is_new(word: Word) -> bool:
        roots = (word.text[:-cut] for cut in range(1, _LONGEST_ENDING + 1) if len(word.text) - cut >= _SHORTEST_ROOT)
        derived = word.text.isalpha() and not given.vocabulary.isdisjoint(roots)
        return is_content(word) and word.singular not in known and not derived

    sentences = accumulate(int(word.opening) for word in words)
    keyed = (((word.capital and is_new(word), sentence), word) for word, sentence in zip(words, sentences, strict=True))
    for (is_name, _), own in groupby(keyed, itemgetter(0)):
        run = [word for _, word in own]
        if is_name:
            kind: Literal["opening", "name"] = "opening" if len(run) == 1 and run[0].opening else "name"
            yield Fact(kind, tuple(word.singular for word in run))
        else:
            yield from (Fact("number" if w.text.isdecimal() else "word", (w.singular,)) for w in run if is_new(w))


def _character_facts(text: str, given: Searched) -> Iterator[Fact]:
    """Where no spaces part the words, each new pair of characters is a fact. Hiragana is mostly grammar."""
    repeated = {n + k for n in range(len(text) - 1) if text[n : n + 2] in given.text for k in (0, 1)}
    runs = _UNSPACED.findall("".join(" " if n in repeated else c for n, c in enumerate(text)))
    has_other_words = bool(content_words(text))
    telling = [run for run in runs if not re.match(f"[{_HIRAGANA}]", run)]
    runs = telling if telling or has_other_words else runs
    for run in [run for run in runs if len(run) > 1] or [run for run in runs if not has_other_words]:
        yield from (Fact("characters", (run[n : n + 2],)) for n in range(max(len(run) - 1, 1)))
