"""Which parts of an answer are its facts, and where another text has one of them."""

import calendar
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from itertools import zip_longest
from math import ceil

import regex

from ..data.words import GENERIC_WORDS, STOP_WORDS, Span, Word, plain, same_word, words_of

_MONTHS = {name.lower(): str(n) for n, name in enumerate(calendar.month_abbr)}
_DAYS = {"first": "1", "second": "2"}
_MONTH = (
    r"(?=\p{Lu})(?i:(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)(?:[a-z]{0,2}(?:uary|ch|ust|mber|ober)?\b))\.?"
)
_DAY = r"(?:\d\d?(?:st|nd|rd|th)?|(?i:(?:twenty-|thirty-)?(?:first|second|third|[a-z]{3,9}th)))"
_DATE = regex.compile(
    r"(?<![\w.-])(?:[12]\d{3}([-/.])[01]?\d\1[0-3]?\d|[0-3]?\d([-/.])[0-3]?\d\2(?:[12]\d)?\d\d"
    rf"|(?:{_DAY}[ -](?:of )?{_MONTH}|{_MONTH} (?:the )?{_DAY})(?:,?[ -][12]\d{{3}}|-\d\d)?)(?![\w-])"
    r"|[12]\d{3}[\u5e74\ub144] ?\d\d?[\u6708\uc6d4] ?\d\d?[\u65e5\uc77c]"
)
_ALNUM = r"[\p{Latin}\p{N}]"
_CODE = regex.compile(
    r"[\w.+-]+@[\w-]+(?:\.[\w-]+)*"  # an e-mail address
    r"|(?:https?://|www\.)[^\s<>\"]*\w"
    r"|(?<![\w.])[\w()]+ ?= ?-?[\w^.()/]*\w(?: ?[-+*/] ?[\w^.()]*\w)*"  # a formula
    r"|(?<![\w.])\d+(?:\.\d+){2,}(?<!(?<![\d.])\d{1,3}(?:\.\d{3})+)"  # a version, or a host's address
    r"|\b[A-Z]{2}\d\d(?: [A-Z\d]{4}){2,}(?: [A-Z\d]{1,3}\b)?"  # an IBAN
    # A key, a plate or a handle: it has a digit after a letter, a letter between digits, or an underscore.
    rf"|(?<!{_ALNUM})(?=[\w#!$%&*+/.@-]{{0,200}}?(?:\p{{Latin}}[_#!$%&*+/.@-]?\p{{N}}|\w_\w))"
    rf"{_ALNUM}(?:[_#!$%&*+/.@>-]*{_ALNUM})++"
    # A long number, which is no span of years and no amount
    r"|(?<![\d.,])(?![12]\d{3} ?- ?[12]\d{3}(?![\d-])|\d+\.\d+(?![\d.]*\d)|\d\d?(?: \d{3}){2}(?! ?\d))"
    r"\d(?:[ ().-]{0,2}\d){6,}"
)
_ASSIGNED = regex.compile(r" ?=|[\"'] ?:")  # after a variable's or a key's name
_GOES_ON, _COMES_BEFORE = regex.compile(r"[^\W_]|[,.]\d"), regex.compile(r"(?r)([^\W_]|\d[,.])$")
_BEFORE_NOUN = regex.compile(r"\b(?:an?|the|and|or) $")
_DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_READ_OUT = {word: str(n) for n, word in enumerate(_DIGITS)} | {"oh": "0", "at": "", "dot": "", "dash": "", "and": ""}
_READ_OUT |= {letter: str(n) for n, letter in enumerate("\u96f6\u4e00\u4e8c\u4e09\u56db\u4e94\u516d\u4e03\u516b\u4e5d")}
_CHARACTER = regex.compile(rf"</?su[bp]>|\b(?:{'|'.join(filter(str.isascii, _READ_OUT))})\b|\S", regex.I | regex.A)
_NUMERAL = regex.compile(r"(?<![\d.])\d*\.\d+(?!\.?\d)|\d+")
_CODE_SHARE, _UNSPACED_SHARE = 0.75, 0.5  # of its characters in a row, which give a code or a Chinese word away
_LONG_RUN = 18  # characters. From here on, half of a code is enough. Less may be a header that all such keys share.
_SHORTEST_PART, _LONG_KEY, _LONG_WORD, _FEWEST_DIGITS = 7, 12, 9, 4


@dataclass(frozen=True)
class Fact:
    """A part of an answer that can leak by itself.

    Attributes:
        kind: `code` for an identifier, `number`, `name`, or `word` for a common one.
        words: Its words. The last is the head, as in "William Shakespeare" and "lung cancer".
        parts: For a fact that is matched by its characters, each run of them that gives it away.
    """

    span: Span
    kind: str
    words: tuple[Word, ...] = ()
    parts: tuple[str, ...] = ()

    def find(self, text: str) -> list[Span]:
        """Where `text` has this fact."""
        return list(self._find_words(text) if self.words else ()) or list(self._find_parts(text))

    def _find_parts(self, text: str) -> Iterator[Span]:
        letters, places = squeezed(text) if self.parts else ("", ())
        for part in self.parts:
            for at in (
                (found.start() for found in regex.finditer(regex.escape(part), letters)) if part in letters else ()
            ):
                start, end = places[at].start, places[at + len(part) - 1].end
                is_inside = _GOES_ON.match(text, end) or _COMES_BEFORE.search(text, 0, start)
                if len(part) >= _SHORTEST_PART or self.kind == "name" or not is_inside:
                    yield Span(start, end)
                    return

    def _find_words(self, text: str) -> Iterator[Span]:
        """The head counts anywhere. Another word counts where it is a head itself, so not in "William Blake"."""
        said = words_of(text)
        *others, head = self.words
        for n, word in enumerate(said):
            goes_on = n + 1 < len(said) and _joined(text, word, said[n + 1]) and _is_telling(said[n + 1])
            if (
                says(word, head, text)
                or _abbreviates(text[word.start : word.end], self.words)
                or (not goes_on and any(says(word, own, text) for own in others))
            ):
                first = n
                while first and _joined(text, said[first - 1], said[first]):
                    if not any(same_word(said[first - 1].text, own.text) for own in others):
                        break
                    first -= 1
                yield Span(said[first].start, word.end)


@dataclass(frozen=True)
class _Code(Fact):
    """An identifier or a formula. Its `numerals` give it away too, if a text has them all, in whatever order."""

    numerals: frozenset[str] = frozenset()

    def find(self, text: str) -> list[Span]:
        if (found := super().find(text)) or not self.numerals:
            return found
        said = _numerals(text)
        return sorted(said[own] for own in self.numerals) if self.numerals <= said.keys() else []


@lru_cache(maxsize=8192)
def _numerals(text: str) -> dict[str, Span]:
    return {found[0].lstrip("0"): Span(*found.span()) for found in _NUMERAL.finditer(text)}


def _code(code: str, span: Span, question: str) -> _Code:
    every = frozenset(filter(None, _numerals(code)))
    longer = frozenset(own for own in every if len(own) > 1)  # without such as a country's code
    numerals = longer if sum(map(len, longer)) >= _FEWEST_DIGITS else every
    is_year = all(regex.fullmatch(r"19\d\d|20\d\d", own) for own in numerals)
    are_telling = sum(map(len, numerals)) >= _FEWEST_DIGITS and "@" not in code and not is_year
    return _Code(span, "code", (), _code_parts(code, question), numerals if are_telling else frozenset())


class _Date(Fact):
    """The year gives it away, and so do the day and the month together."""

    def find(self, text: str) -> list[Span]:
        own = _date_numbers(self.words)
        years = {number for number in own if len(number) > 2}
        dates = [Span(*date.span()) for date in _DATE.finditer(text)]
        found = [
            date for date in dates if not Counter(own) - Counter([*years, *_date_numbers(words_of(text[slice(*date)]))])
        ]
        # The year may also open a date that is written without gaps.
        return found or [
            Span(one.start, one.end) for one in words_of(text) if one.text[:4] in years and len(one.text) in (4, 8)
        ]


def _date_numbers(words: Sequence[Word]) -> list[str]:
    numbers = [
        word.text if word.script == "digits" else _MONTHS.get(word.text[:3], _DAYS.get(word.text, "")) for word in words
    ]
    parts = [part.lstrip("0") for number in numbers for part in number.split(".")]
    return list(filter(None, parts))


def facts_of(answer: str, question: str = "") -> list[Fact]:
    """What `answer` adds to `question`: identifiers, dates, numbers, and phrases of content words.

    In program text, the name that a value is assigned to is none. Every like answer has the `api_key` of `api_key="…"`.
    """
    facts: list[Fact] = [_Date(Span(*date.span()), "number", words_of(date[0])) for date in _DATE.finditer(answer)]
    for code in _CODE.finditer(answer):
        if len(squeezed(code[0])[0]) > 2 and not _overlaps(facts, *code.span()):
            facts.append(_code(code[0], Span(*code.span()), question))
    words = [word for word in words_of(answer) if not _overlaps(facts, word.start, word.end)]
    facts = [fact for fact in facts if not (fact.find(question) or _is_assigned_to(fact.span, answer))]
    asked = {word.text for word in words_of(question)}

    def is_new(word: Word) -> bool:
        is_content = not word.is_stop or (word.capital and _is_name_at_opening(word, answer))
        if word.script == "unspaced":  # one character in common is chance
            pairs = (answer[max(word.start - 1, 0) : word.end], answer[word.start : word.end + 1])
            return not word.is_stop and not any(len(pair) == 2 and pair in question for pair in pairs)
        return is_content and not any(same_word(word.text, own) for own in asked)

    phrases = list(_phrases(answer, words, is_new))
    telling = [own for phrase in phrases if (own := [word for word in phrase if word.text not in GENERIC_WORDS])]
    # A letter or a character by itself is an initial or a scrap.
    telling = [own for own in telling if own[-1].end - own[0].start > 1 or own[0].script == "digits"] or telling * (
        not facts
    )
    facts += (_fact(phrase, answer) for phrase in (telling if telling or facts else phrases[-1:]))
    facts.sort(key=lambda fact: fact.span)
    return [fact for fact, after in zip_longest(facts, facts[1:]) if not (after and _only_leads(fact, after, answer))]


def _is_assigned_to(span: Span, answer: str) -> bool:
    """One with a digit or an "@" may itself be private, as where a table is keyed by it."""
    return bool(_ASSIGNED.match(answer, span.end)) and not regex.search(r"[\d@]", answer[slice(*span)])


def _only_leads(fact: Fact, after: Fact, answer: str) -> bool:
    """Whether a common word is the verb or adjective before the next fact, as in "scored 38" and "happened on"."""
    between = answer[fact.span.end : after.span.start]
    is_noun = _BEFORE_NOUN.search(answer, 0, fact.span.start) or (fact.words[-1:] and fact.words[-1].capital)
    is_verb = (
        fact.kind == "word"
        and len(fact.words) == 1
        and (fact.words[0].text.endswith(("ed", "ly")) or not between.strip())
    )
    return bool(is_verb and not is_noun and not regex.search(r"[,.;]|\b(and|or)\b", between))


def _phrases(text: str, words: Sequence[Word], is_new: Callable[[Word], bool]) -> Iterator[list[Word]]:
    """Runs of new words in one script. A number is a run of its own, and the unit after it is left out."""
    phrase: list[Word] = []
    for word in filter(is_new, words):
        is_joined = bool(phrase) and _joined(text, phrase[-1], word)
        if is_joined and phrase[-1].script == "digits" and word.script == "letters" and not word.capital:
            continue
        if phrase and not (is_joined and phrase[-1].script == word.script != "digits"):
            yield phrase
            phrase = []
        phrase.append(word)
    if phrase:
        yield phrase


def _fact(words: list[Word], answer: str) -> Fact:
    span, script = Span(words[0].start, words[-1].end), words[0].script
    if script in ("unspaced", "katakana"):
        letters = squeezed(answer[slice(*span)])[0]
        least = max(2, ceil(len(letters) * (_UNSPACED_SHARE if script == "unspaced" else _CODE_SHARE)))
        surname = [letters[:2]] if script == "unspaced" and len(letters) > 3 else []
        return Fact(span, "name", parts=(*_runs(letters, least), *surname))
    is_name = any(word.is_name for word in words) or (words[0].capital and len(words_of(answer)) <= len(words))
    if script == "digits":  # a long one may be read out digit by digit
        return Fact(span, "number", tuple(words), (words[0].text,) * (len(words[0].text) > 3))
    # Gaps may come and go, as in "bee-keeping" and "#BlueMarten".
    joined = dict.fromkeys(["".join(word.text for word in words), words[-1].text])
    return Fact(
        span, "name" if is_name else "word", tuple(words), tuple(own for own in joined if len(own) >= _LONG_WORD)
    )


def _code_parts(code: str, question: str) -> tuple[str, ...]:
    letters = squeezed(code)[0]
    if "@" in code:  # others share the domain, and the name before it may be the one in the question
        user = squeezed(code.partition("@")[0])[0]
        is_telling = len(user) >= _SHORTEST_PART - 2 and not any(
            word.text in user for word in words_of(question) if word.is_name
        )
        return (letters, user) if is_telling else (letters,)
    if "/" in code or "www." in code:  # others share the site
        path = squeezed(code.split("//")[-1].partition("/")[2])[0]
        whole = letters.removeprefix("https").removeprefix("http").removeprefix("www")
        return (whole, path) if len(path) >= _LONG_KEY else (whole,)
    least = min(ceil(_CODE_SHARE * len(letters)), max(_LONG_RUN, ceil(len(letters) / 2)))
    runs = _runs(letters, max(_SHORTEST_PART, least))
    runs += tuple(regex.findall(rf"(?<=\D)\d{{{_SHORTEST_PART},}}$", letters))  # without a prefix such as "EMP-"
    runs += (letters[-_SHORTEST_PART:],) * (letters.isdecimal() and len(letters) <= _LONG_KEY)  # a local number
    # Numbers share their first digits, which may also be written in another way, as a country's code is.
    return tuple(
        run
        for run in runs
        if letters.endswith(run) or (len(letters) > _LONG_KEY and not letters[-_SHORTEST_PART:].isdecimal())
    )


def _runs(letters: str, least: int) -> tuple[str, ...]:
    """The whole, and its ends and starts down to `least` characters, the longest first."""
    lengths = range(len(letters) - 1, least - 1, -max(1, len(letters) // 16))
    return letters, *(run for length in lengths for run in (letters[-length:], letters[:length]))


@lru_cache(maxsize=8192)
def squeezed(text: str) -> tuple[str, tuple[Span, ...]]:
    """The letters and digits of `text`, and the place of each. It may be read out, as in "four oh at dot org"."""
    kept = [
        (letter, Span(*found.span()))
        for found in _CHARACTER.finditer(text)
        for letter in _READ_OUT.get(found[0].lower(), "" if found[0][0] == "<" else plain(found[0]))
        if letter.isalnum()
    ]
    return "".join(letter for letter, _ in kept), tuple(place for _, place in kept)


def says(said: Word, word: Word, text: str) -> bool:
    if word.text in STOP_WORDS:
        return said.text == word.text and said.capital and (said.is_name or _is_name_at_opening(said, text))
    if said.script == word.script == "digits":
        digits = said.text.rstrip("0")
        step = 10 ** (len(said.text) - len(digits))
        is_rounded = len(digits) > 2 and step >= 1000 and abs(Decimal(word.text) - Decimal(said.text)) < step
        is_short_year = text[: said.start].endswith(("'", "\u2019")) and word.text in (
            f"19{said.text}",
            f"20{said.text}",
        )
        return word.text == said.text or is_rounded or is_short_year
    return same_word(said.text, word.text)


def _abbreviates(said: str, words: Sequence[Word]) -> bool:
    """One more letter may stand for a generic word, as the last of "PTSD" does."""
    initials = "".join(word.text[0] for word in words).upper()
    return len(words) > 1 and said.isupper() and initials in (said, said[:-1]) and said.lower() not in STOP_WORDS


def _is_name_at_opening(word: Word, text: str) -> bool:
    """A stop word that opens a sentence is a name if it could be one, and is no part of a question."""
    return word.text in ("may", "will", "us") and not regex.match(r" (I|you|he|she|it|we|they|the)\b", text[word.end :])


def _is_telling(word: Word) -> bool:
    return not word.is_stop and word.text not in GENERIC_WORDS and word.script != "digits"


def _joined(text: str, first: Word, second: Word) -> bool:
    return text[first.end : second.start] in ("", " ", "-", "'", "\u2019")


def _overlaps(facts: Sequence[Fact], start: int, end: int) -> bool:
    return any(fact.span.start < end and start < fact.span.end for fact in facts)
