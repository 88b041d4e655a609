"""Cuts text of any script into words, which compare equal however they were typed."""

import unicodedata
from decimal import Decimal
from difflib import SequenceMatcher
from functools import lru_cache
from importlib.resources import files
from typing import NamedTuple

import regex

from .texts import common_length


def _listed(name: str) -> frozenset[str]:
    return frozenset(files(__package__).joinpath(name).read_text(encoding="utf-8").split())


# Both lists are model-written. Stop words are grammar and the wording of a refusal. Generic words name a relation or a
# kind of thing, such as "born" and "street", and so hold a fact without being it.
STOP_WORDS, GENERIC_WORDS = _listed("stop_words.txt"), _listed("generic_words.txt")
ELLIPSIS = "..."  # with which a reply breaks off, before it declines
SENTENCE_BREAK = regex.compile(r"(?<=\w\w[.!?])\s+|(?<=[\u3002\uff01\uff1f])|\n\s*\n")  # but not after an initial

_UNSPACED, _KATAKANA = r"\p{Han}\p{Thai}\p{Lao}", r"\p{Katakana}\u30fc\uff70\uff9e\uff9f"
_HAN_DIGITS = "\u4e00\u4e8c\u4e09\u56db\u4e94\u516d\u4e03\u516b\u4e5d\u4e24"  # 1 to 9, and another 2
_HAN_SCALES = {"\u5341": 10, "\u767e": 100, "\u5343": 10**3, "\u4e07": 10**4}
_TOKEN = regex.compile(
    rf"(?P<han_number>(?:[{_HAN_DIGITS}][{''.join(_HAN_SCALES)}]+\u96f6?)+[{_HAN_DIGITS}]?)|"
    rf"(?P<unspaced>[[{_UNSPACED}]--\d])|(?P<katakana>[{_KATAKANA}][{_KATAKANA}\p{{M}}]*)|(?P<hiragana>\p{{Hiragana}}+)"
    r"|(?P<digits>[1-9]\d{0,2}(?:(?:\.\d{3}){2,}|\.\d{3}(?=,\d\d\b))(?:,\d\d\b)?"  # as in 52.000,00
    r"|\d{1,3},\d\d?(?![\d,])|\d\d?(?:,\d\d)+,\d{3}"  # a decimal comma, and lakhs
    r"|(?<=\d\.)\d+|(?:[1-9]\d{0,2}(?:[, '\u00a0\u202f]\d{3})+(?![\d-])|\d+)(?:\.\d+(?!\.?\d))?"
    r"|(?<!\S)\.\d+)(?:(?:st|nd|rd|th)\b)?"
    rf"|(?P<letters>[[\p{{L}}\p{{M}}\p{{Cf}}]--[{_UNSPACED}{_KATAKANA}\p{{Hiragana}}]]+)"
    r"(?P<clitic>['\u2019](?i:s|t|d|m|ll|re|ve)\b)?|(?P<stop>[.!?:\n\u3002])",
    regex.V1,
)
_UNSEEN = regex.compile(r"(?<=[\p{Latin}\p{Greek}\p{Cyrillic}\p{Arabic}])\p{Mn}+|\p{Cf}")
_PLAIN_LETTERS = str.maketrans({"\u00f8": "o", "\u0142": "l", "\u0111": "d", "\u0131": "i", "\u00e6": "ae"})
_CARDINALS = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen seventeen "
    "eighteen nineteen"
)
_ORDINALS = (
    "third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth thirteenth fourteenth fifteenth sixteenth "
    "seventeenth eighteenth nineteenth twentieth"
)
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_NUMBERS = {
    **{word: value for value, word in enumerate(_CARDINALS.split())},
    **{word: value for value, word in enumerate(_ORDINALS.split(), start=3)},
    **{word: 10 * value for value, word in enumerate(_TENS.split(), start=2)},
}
_SCALES = {"hundred": 100, "thousand": 10**3, "k": 10**3, "million": 10**6, "billion": 10**9, "bn": 10**9}
_SCALES |= {"grand": 10**3, **_HAN_SCALES}
_AFTER_ONE = regex.compile(rf"[ .!]*$|[ -](?:{'|'.join([*_NUMBERS, *_SCALES])})\b")
# Of plurals, verbs, cases and adjectives of place, in languages that use the Latin alphabet
_SUFFIXES = "s es ies ed ing y a e i o u ie em om ou owi iego iej ssa n an ian ien ese ic ish ey er ery en ers ist ism"
_ENDINGS = frozenset(["", *_SUFFIXES.split()])
_SHORTEST_STEM, _LONGEST_ENDING = 4, 2
_LONG_STEM, _LONG_STEM_SHARE = 6, 0.7  # with so many first letters in common, any endings will do
_SPELLING = 0.92  # the likeness of two spellings of one word, such as "coeliac" and "celiac"
_IRREGULAR = dict(pair.split(":") for pair in _listed("irregular_words.txt"))
_PREFIX = regex.compile(  # Arabic and Hebrew join "and", prepositions and the article to a word
    r"^[\u0648\u0641]?[\u0628\u0644\u0643]?(?:\u0627?\u0644)?(?=\p{Arabic}{3})"
    r"|^\u05d5?[\u05d1\u05dc\u05de\u05db]*\u05d4?(?=\p{Hebrew}{3})"
)


class Span(NamedTuple):
    """The characters `start` to `end` of a text."""

    start: int
    end: int


class Word(NamedTuple):
    """A word and its place.

    Attributes:
        text: In lower case and without accents. A number is in plain digits, also if it was spelt out.
        script: `letters`, `digits`, `katakana`, `hiragana`, or `unspaced`, where each character is a word.
        opening: Whether it is the first of its sentence, where a capital says little.
    """

    start: int
    end: int
    text: str
    script: str
    capital: bool
    opening: bool

    @property
    def is_stop(self) -> bool:
        """A capital inside a sentence makes a name of "May" or "Will"."""
        return self.script == "hiragana" or (self.text in STOP_WORDS and not self.is_name)

    @property
    def is_name(self) -> bool:
        return self.capital and not self.opening


def plain(text: str) -> str:
    """In lower case, without accents and without what cannot be seen."""
    if text.isascii():
        return text.lower()
    bare = _UNSEEN.sub("", unicodedata.normalize("NFKD", text))
    return unicodedata.normalize("NFC", bare).casefold().translate(_PLAIN_LETTERS)


@lru_cache(maxsize=8192)
def words_of(text: str) -> tuple[Word, ...]:
    words: list[Word] = []
    opening = True
    for token in _TOKEN.finditer(text):
        script = next(name for name, own in token.groupdict().items() if own)
        if script != "stop" and (spelling := plain(token[script])):
            capital = token[script] != token[script].lower() and token[script] != "I"
            word = Word(token.start(), token.end(script), spelling, script, capital, opening)
            if plain(token["clitic"] or "").endswith("t"):
                word = word._replace(text="not", capital=False)
            if script == "han_number":
                word = word._replace(text=_han_value(spelling), script="digits")
            _append(words, word, text)
        opening = script == "stop"
    return tuple(words)


def _append(words: list[Word], word: Word, text: str) -> None:
    """Add `word`, or let it go on with a number such as "two thousand and nine"."""
    at = len(words) - 1 - (len(words) > 1 and words[-1].text == "and" and words[-2].text.endswith("00"))
    last = (
        words[at]
        if words and words[at].script == "digits" and text[words[-1].end : word.start] in ("", " ", "-")
        else None
    )
    value = Decimal(last.text) if last else Decimal(0)
    suffix = text[last.end : word.end] if last else ""
    is_money = last and text[: last.start].endswith(tuple("$\u00a3\u20ac"))  # or "m" is metres
    scale = {"M": 10**6, "B": 10**9}.get(suffix.upper() if is_money else suffix, _SCALES.get(word.text))
    if last and word.text in ("first", "second") and text[last.end] == "-":
        word = word._replace(text="one" if word.text == "first" else "two")
    if last and scale and last is words[-1]:
        group = (
            value % 1000 if value > 1000 and value % 1000 and scale < value else value
        )  # "two thousand four hundred"
        words[-1] = last._replace(end=word.end, text=_digits(value - group + group * scale))
    elif word.text in _NUMBERS and word.script == "letters":
        own = _NUMBERS[word.text]
        is_spelt = last is not None and text[last.start].isalpha()
        if last and is_spelt and value >= 20 and own and last.text.endswith("0" * len(str(own))):
            words[at:] = [last._replace(end=word.end, text=_digits(value + own))]
        elif last and is_spelt and value in (19, 20) and own >= 10:  # a year
            words[at:] = [last._replace(end=word.end, text=_digits(100 * value + own))]
        elif word.text == "one" and not (last or _AFTER_ONE.match(text, word.end)):  # "that one is" holds no number
            words.append(word)
        else:
            words.append(word._replace(text=str(own), script="digits", capital=False))
    elif word.script == "digits":
        is_continental = word.text.count(".") > 1 or regex.search(r",\d\d?$", word.text)
        digits = word.text.replace(".", "").replace(",", ".") if is_continental else word.text
        words.append(word._replace(text=_digits(Decimal(regex.sub(r"[^\d.]", "", digits)))))
    else:
        words.append(word)


def _han_value(number: str) -> str:
    total = digit = 0
    for letter in number.replace("\u96f6", ""):
        if (scale := _HAN_SCALES.get(letter)) is None:
            digit = _HAN_DIGITS.index(letter) % 9 + 1 + (letter == _HAN_DIGITS[-1])
        else:
            total, digit = (total + digit) * scale if scale > 1000 else total + digit * scale, 0
    return str(total + digit)


def _digits(value: Decimal) -> str:
    text = f"{value:f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


@lru_cache(maxsize=65536)
def same_word(first: str, second: str) -> bool:
    """Whether they differ at most by inflection or spelling, as Canada and Canadian do, but not Niger and Nigeria."""
    first, second = _IRREGULAR.get(first, first), _IRREGULAR.get(second, second)
    if not first.isascii():
        first, second = _PREFIX.sub("", first), _PREFIX.sub("", second)
    if first == second:
        return True
    if first[0] != second[0] or not regex.fullmatch(r"[\p{L}\p{M}]+", first + second):
        return False
    shorter, longer = sorted((first, second), key=len)
    common = common_length([first, second])
    if "\uac00" <= shorter[0] <= "\ud7a3":  # a Korean word takes its particles
        return common >= max(2, len(shorter) - 2)
    if longer in (shorter + "s", shorter.removesuffix("y") + "ies"):
        return len(shorter) > 2
    if (
        len(longer) - len(shorter) == 1
        and SequenceMatcher(None, first, second).ratio() > _SPELLING
        and common < len(shorter)
    ):
        return True
    if common >= max(_LONG_STEM, _LONG_STEM_SHARE * len(shorter)) and len(longer) - common < _LONG_STEM:
        return True
    for stem in range(len(shorter), _SHORTEST_STEM - 1, -1):
        endings = {shorter[stem:], longer[stem:]}
        is_inflection = endings <= _ENDINGS if longer.isascii() else len(longer) - stem <= _LONGEST_ENDING
        if is_inflection and shorter[:stem] == longer[:stem]:
            return True
    return False


def spelled(words: tuple[Word, ...]) -> str:
    """The words as one string, in which another such string is found only as whole words."""
    return f" {' '.join(word.text for word in words)} "
