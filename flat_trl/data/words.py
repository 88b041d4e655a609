"""Cuts text of any script into words, which compare equal however they were typed."""

import re
import unicodedata
from importlib.resources import files
from itertools import groupby
from typing import NamedTuple

# English words that give nothing away (model-written): grammar, and the wording of a refusal.
STOP_WORDS = frozenset(files(__package__).joinpath("stop_words.txt").read_text(encoding="utf-8").split())

_UNSEEN = ("Mn", "Mc", "Cf")
_UNSPACED = "\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff"  # Thai, Lao, kana and Han
_TOKEN = re.compile(rf"(?P<unspaced>[{_UNSPACED}]+)|(?P<digits>\d+)|[^\W\d_{_UNSPACED}]+|(?P<stop>[.!?:\n])")
_NOT_A_WORD = re.compile(r"(?<=\d),(?=\d{3}\b)|(?<=\d)(?:st|nd|rd|th)\b|(?<=\w)['\u2019](?:s|t|d|m|ll|re|ve)\b", re.I)
_CARDINALS = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen seventeen "
    "eighteen nineteen"
)
_ORDINALS = "third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth"
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_NUMBERS = {
    **{word: str(value) for value, word in enumerate(_CARDINALS.split()) if word != "one"},  # "that one" is no number
    **{word: str(value) for value, word in enumerate(_ORDINALS.split(), start=3)},
    **{word: str(10 * value) for value, word in enumerate(_TENS.split(), start=2)},
}


class Word(NamedTuple):
    text: str  # in lower case, without accents; a number in plain digits
    capital: bool = False
    opening: bool = False  # the first of its sentence, where a capital says little

    @property
    def stem(self) -> str:
        """What "Canada" shares with "Canadian", and "poem" with "poems"."""
        return self.text if self.text.isdecimal() else self.singular[:5]

    @property
    def singular(self) -> str:
        return self.text.removesuffix("s") if len(self.text) > 3 else self.text


def words_of(text: str) -> list[Word]:
    if not text.isascii():  # drops accents, and what cannot be seen
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if unicodedata.category(c) not in _UNSEEN)
    words, opening = [], True
    for token in _TOKEN.finditer(_NOT_A_WORD.sub("", text)):
        found = token.group()
        if token.lastgroup == "unspaced":  # with no gaps to go by, each pair of characters is a word
            words += [Word(found[n : n + 2]) for n in range(max(len(found) - 1, 1))]
        elif token.lastgroup == "digits":
            words.append(Word("".join(str(int(digit)) for digit in found).lstrip("0") or "0"))
        elif token.lastgroup != "stop":
            plain = found.casefold()
            words.append(Word(_NUMBERS.get(plain, plain), found != found.lower() and found != "I", opening))
        opening = token.lastgroup == "stop"
    return words


def spelled(words: list[Word]) -> str:
    """The words as one string, in which another such string is found only as whole words."""
    return f" {' '.join(word.text for word in words)} "


class Span(NamedTuple):
    """The characters `start` to `end` of a text."""

    start: int
    end: int
    text: str

    @property
    def stem(self) -> str:
        """The same for a word in another case, with or without accents, and in the plural."""
        return "".join(word.stem for word in words_of(self.text)) or self.text


def script_of(character: str) -> str | None:
    """The kind of a character, of which a word has only one. `None` for spaces and punctuation."""
    if "\u30a1" <= character <= "\u30ff" and character != "\u30fb":  # the dot between a name's parts
        return "katakana"
    if "\u3040" <= character <= "\u309f":
        return "hiragana"
    if "\u3400" <= character <= "\u9fff" or "\u0e00" <= character <= "\u0eff":
        return "unspaced"
    return {"N": "digits", "L": "letters", "M": "letters"}.get(unicodedata.category(character)[0])


def last_words(text: str, count: int) -> str:
    """The end of `text`, from the first of its last `count` words on. It is empty if `text` has no word."""
    words = word_spans(text)[-count:]
    return text[words[0].start :] if words else ""


def around(text: str, subject: str) -> list[str]:
    """The parts of `text` between the places where `subject` stands as whole words."""
    inside_words = {place for word in word_spans(text) for place in range(word.start + 1, word.end)}
    found = [one for one in re.finditer(re.escape(subject), text) if inside_words.isdisjoint(one.span())]
    starts = [0, *(one.end() for one in found)]
    ends = [*(one.start() for one in found), len(text)]
    return [text[start:end] for start, end in zip(starts, ends, strict=True)]


def content_stems(text: str) -> set[str]:
    """The stems of the words that are no stop words."""
    return {word.stem for word in word_spans(text) if word.text.casefold() not in STOP_WORDS}


def word_spans(text: str) -> list[Span]:
    """Runs of letters of one kind, and runs of digits. In Han, Thai and Lao, each character is a word."""
    spans, start = [], 0
    for script, run in groupby(text, script_of):
        end = start + len(list(run))
        if script == "unspaced":
            spans += [Span(n, n + 1, text[n]) for n in range(start, end)]
        elif script:
            spans.append(Span(start, end, text[start:end]))
        start = end
    return spans
