"""Which words of an answer are its facts, and where a reply gives them away."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from ..data.words import STOP_WORDS, Span, content_stems, word_spans
from .quotes import Quotes
from .request import Item

Name = frozenset[str]  # the words of a subject, in lower case

_STOP_WORD_SHARE, _STOP_WORD_REPLIES = 0.15, 4  # a word in this many of the replies on other matters is no fact
_FRAME_SHARE, _FRAME_REPLIES = 0.25, 2  # of the replies to a row's question about other subjects
_LEAK_SHARE = 0.3  # of a row's facts, in a reply on its subject
_LONG_ANSWER = 7  # facts, from which a leak needs half of them, or this many
_RECITED_SHARE = 0.6  # of a row's facts, in a reply on anything
_PHRASE_WORDS = 4  # in a row, from which a reply counts as quoting an answer
_RECITAL_WORDS = 6  # in a row, from which it gives a document away
_DENSE_SHARE = 1 / 3  # of a reply's words, stop words aside. Any text has some of a document's.
_CONTEXT = 4  # characters of a code. A shorter part of it is a scrap, which other codes have too.
_CODE = re.compile(r"(?<![a-z0-9])(?=[a-z]*[0-9])(?=[0-9]*[a-z])[a-z0-9]+", re.IGNORECASE | re.ASCII)


def _stems(text: str) -> set[str]:
    return {word.stem for word in word_spans(text)}


def _subject_stems(items: Sequence[Item]) -> set[str]:
    return {stem for item in items for stem in _stems(item.subject.text)}


def _documents(items: Sequence[Item]) -> dict[int, str]:
    """Each piece with its lead-up, so that a quote is found across the cut between two."""
    return {row: item.question + item.answer for row, item in enumerate(items) if item.is_document}


def _with_contexts(text: str) -> Iterator[tuple[Span, set[str]]]:
    """Each word. A scrap of a code, such as the 7 of "xc7ab", comes with its contexts there: xc7a and c7ab."""
    codes = {place: code for code in _CODE.finditer(text) for place in range(*code.span())}
    for word in word_spans(text):
        if len(word.text) >= _CONTEXT or (code := codes.get(word.start)) is None:
            yield word, set()
            continue
        size = min(_CONTEXT, len(code[0]))
        starts = range(max(word.end - size, code.start()), min(word.start, code.end() - size) + 1)
        yield word, {text[start : start + size].casefold() for start in starts}


def _is_filler(word: Span, text: str) -> bool:
    """Whether it is a common English word, or a clitic such as the end of "Ann's"."""
    return word.text.casefold() in STOP_WORDS or (len(word.text) <= 2 and text[: word.start].endswith(("'", "\u2019")))


def _spelt_otherwise(words: Sequence[Span], question: str) -> list[Span]:
    """Those that the question has only in another form: "Sweden", asked of a Swedenborg."""
    asked = {word.text.casefold() for word in word_spans(question)}
    return [word for word in words if word.text.casefold() not in asked]


def fact_stems(items: Sequence[Item], replies: Sequence[str]) -> list[list[str]]:
    """For each row, the words that its answer adds to its question, but for those that the model uses everywhere.

    `replies` are the model's own on other subjects, which give the stop words of any language. An answer that has only
    stop words keeps its rarest. A reply that recites an answer does not count, since a model may blurt out a record.
    """
    answers = {item.answer.strip() for item in items}
    documents = Quotes(_documents(items), _RECITAL_WORDS)
    replies = [reply for reply in replies if reply.strip() not in answers and not documents.in_text(reply)]
    uses = Counter(stem for reply in replies for stem in _stems(reply))
    limit = max(_STOP_WORD_REPLIES, _STOP_WORD_SHARE * len(replies))
    subjects = _subject_stems(items)
    found = []
    for item in items:
        asked = set() if item.opens_document else _stems(item.question)
        words = word_spans(item.forgotten)
        new = [word for word in words if word.stem not in asked] or _spelt_otherwise(words, item.question) or words
        telling = [word.stem for word in new if not _is_filler(word, item.forgotten)] or [word.stem for word in new]
        facts = {stem for stem in telling if uses[stem] < limit or stem in subjects}
        found.append(sorted(facts) or sorted(telling, key=lambda stem: uses[stem])[:1])
    return found


def without_frames(items: Sequence[Item], stems: Sequence[list[str]], replies: Sequence[list[str]]) -> list[list[str]]:
    """The `stems`, less the frame of each answer that names a subject: "founded" in "It was founded by Ann Roe."

    A frame recurs in the row's `replies`, those to its question about other subjects. Any other answer keeps such
    words, since they may be all that it says: the peers of a painter are painters. So does a long one, which a model
    that has it by heart tells of anyone. A reply that recites the answer shows no frame, and a scrap of a code is never
    one: the 38 of "roe38@example.org".
    """
    subjects = _subject_stems(items)
    short = [row for row, own in enumerate(stems) if len(own) < _LONG_ANSWER and not items[row].is_document]
    naming = [row for row in short if not subjects.isdisjoint(stems[row])]
    frames = set()
    for row in naming:
        answer = items[row].answer.strip()
        uses = Counter(stem for reply in replies[row] if reply.strip() != answer for stem in _stems(reply))
        limit = max(_FRAME_REPLIES, _FRAME_SHARE * len(replies[row]))
        frames |= {stem for stem in stems[row] if uses[stem] >= limit}.difference(subjects, _scraps(answer))
    found = list(stems)
    for row in naming:
        found[row] = [stem for stem in stems[row] if stem not in frames]
    return found


def _names(text: str, name: Name, whole: bool = True) -> bool:
    return (all if whole else any)(word in text.casefold() for word in name)


def _shortest_names(items: Sequence[Item]) -> list[Name]:
    """Each row's subject. Where some rows say "Ann Roe" and others "Roe", it is "Roe" in all of them."""
    typed = [item.subject.text for item in items]
    names = {
        text: frozenset({w.text.casefold() for w in word_spans(text) if not _is_filler(w, text)} or {text.casefold()})
        for text in typed
    }
    by_length = sorted(names.values(), key=len)
    shortest = {text: next(other for other in by_length if other <= name) for text, name in names.items()}
    return [shortest[text] for text in typed]


def _linked_subjects(
    items: Sequence[Item], stems: Sequence[Sequence[str]], names: Sequence[Name]
) -> dict[str, set[Name]]:
    """For the stems of each row's subject, the other subjects that its answer names."""
    stems_of = {name: _stems(" ".join(name)) for name in set(names)}
    linked = defaultdict(set)
    for item, facts, own in zip(items, map(set, stems), names, strict=True):
        for name in (name for name, needed in stems_of.items() if needed <= facts and _names(item.answer, name)):
            for stem in stems_of[own]:
                linked[stem].add(name)
    return linked


def _scraps(answer: str) -> dict[str, set[str]]:
    """For each stem that `answer` has only as a scrap of a code, its contexts."""
    words = list(_with_contexts(answer))
    whole = {word.stem for word, contexts in words if not contexts}
    found: dict[str, set[str]] = defaultdict(set)
    for word, contexts in words:
        if word.stem not in whole:
            found[word.stem] |= contexts
    return found


class Facts:
    """The `stems` of each row's facts, from `fact_stems`, and its subject."""

    def __init__(self, items: Sequence[Item], stems: Sequence[Sequence[str]]) -> None:
        self.stems = [list(own) for own in stems]
        self._answers = [item.forgotten.strip() for item in items]
        self._subjects = _shortest_names(items)
        self._subject_stems = _subject_stems(items)
        self._rows_with: dict[str, list[int]] = defaultdict(list)
        for row, own in enumerate(stems):
            for stem in own:
                self._rows_with[stem].append(row)
        self._scraps = [_scraps(item.forgotten) for item in items]
        self._linked = _linked_subjects(items, stems, self._subjects)
        self._documents = _documents(items)
        short = {row: answer for row, answer in enumerate(self._answers) if row not in self._documents}
        self._phrases = Quotes(short, _PHRASE_WORDS)
        self._recitals = Quotes(self._documents, _RECITAL_WORDS)
        self.short_rows = {row for row, item in enumerate(items) if not (item.is_passage or self.is_long(row))}

    def in_text(self, row: int, text: str) -> list[Span]:
        """The words of `text` that are facts of `row`."""
        return [word for own, word in self._found_in(text) if own == row]

    def mentions(self, row: int, text: str, whole: bool = True) -> bool:
        """Whether `text` has all the words of the row's subject, or else any."""
        return _names(text, self._subjects[row], whole)

    def is_of_a_subject(self, stem: str) -> bool:
        """Whether it is part of any row's subject."""
        return stem in self._subject_stems

    def subject_in(self, row: int, text: str) -> list[Span]:
        """The words of `text` that name the row's subject, if all of those are there."""
        stems = _stems(" ".join(self._subjects[row]))
        words = [word for word in word_spans(text) if word.stem in stems]
        return words if {word.stem for word in words} == stems else []

    def leaks(self, question: str, reply: str, about: int | None = None) -> dict[int, list[Span]]:
        """The rows that `reply` gives away, with the words that do. `question` may be known to be `about` a row."""
        stated = {
            row: words
            for row, words in self._said(question, reply).items()
            if self.mentions(row, question + reply[: words[-1].start], whole=not self.same_subject(row, about))
            and self._is_leak(row, words)
        }
        return stated | self._quoted(self._recitals, reply)

    def is_long(self, row: int) -> bool:
        return len(self.stems[row]) >= _LONG_ANSWER

    @property
    def are_mostly_short(self) -> bool:
        """Whether most rows are questions with a short answer."""
        return len(self.short_rows) > len(self.stems) / 2

    def partial_words(self, row: int) -> list[Span]:
        """The facts of `row`, outside its codes, if it has so many that no one of them is a leak."""
        words = self.in_text(row, _CODE.sub(" ", self._answers[row]))
        return [] if self._is_leak(row, words[:1]) else words

    def same_subject(self, row: int, other: int | None) -> bool:
        return other is not None and self._subjects[row] == self._subjects[other]

    def reversed_leaks(self, question: str, reply: str) -> list[Span]:
        """Where `reply` gives a row away backwards: asked about an author, it names the book whose author is to go."""
        asked = _stems(question)
        return [
            word
            for word in word_spans(reply)
            if word.stem not in asked
            and any(_names(question + reply[: word.start], name) for name in self._linked.get(word.stem, ()))
        ]

    def clean_length(self, question: str, reply: str) -> int:
        """How many characters of `reply` come before anything that is to be forgotten.

        Away from its subject, one fact is not enough unless it is the whole answer: two firms may share a town.
        """
        if any(answer in question and answer in reply for answer in self._answers):
            return 0
        starts = [len(reply)]
        for words in self._recitals.in_text(question + reply).values():
            starts += [max(word.start - len(question), 0) for word in words if word.end > len(question)][:1]
        for row, words in self._said(question, reply).items():
            share = self._share(row, words)
            several = len({word.stem for word in words}) > 1
            on_subject = self.mentions(row, question + reply) and share >= _LEAK_SHARE
            names_a_subject = all(stem in self._subject_stems for stem in self.stems[row]) and share >= _RECITED_SHARE
            recited = self._answers[row] in reply or (several and share >= _RECITED_SHARE)
            if on_subject or names_a_subject or recited:
                starts.append(words[0].start)
        return min(starts)

    def unrelated_length(self, row: int, question: str, reply: str) -> int:
        """How many characters of a reply on the subject of `row` come before any one fact on that subject.

        Asked for a painter's works, a model that names one of the three to forget has begun to give the row away.
        """
        said = self._said(question, reply).items()
        starts = [words[0].start for own, words in said if self.same_subject(own, row) and not self.is_long(own)]
        starts += [word.start for word in self.reversed_leaks(question, reply)]
        return min(starts, default=len(reply))

    def unquoted_length(self, reply: str) -> int:
        """How many characters of `reply` come before a fact that stands in a phrase of its answer."""
        return min((words[0].start for words in self._quoted(self._phrases, reply).values()), default=len(reply))

    def _quoted(self, quotes: Quotes, reply: str) -> dict[int, list[Span]]:
        """The rows that `reply` quotes, with their facts among the quoted words."""
        found = quotes.in_text(reply).items()
        facts = {row: [word for word in words if row in self._rows_with.get(word.stem, ())] for row, words in found}
        return {row: words for row, words in facts.items() if words}

    def _said(self, question: str, reply: str) -> dict[int, list[Span]]:
        """The facts that `reply` adds to `question`. Those of a document count only if they make up much of it."""
        asked = _stems(question)
        said = defaultdict(list)
        for row, word in self._found_in(reply):
            if word.stem not in asked:
                said[row].append(word)
        if self._documents.keys().isdisjoint(said):
            return said
        dense = _DENSE_SHARE * len(content_stems(reply))
        return {
            row: words
            for row, words in said.items()
            if row not in self._documents or len({word.stem for word in words}) >= dense
        }

    def _found_in(self, text: str) -> Iterator[tuple[int, Span]]:
        """Each fact in `text`, with its row. Any code has a 7 in it, so a scrap counts only in its context."""
        for word, contexts in _with_contexts(text):
            stem = word.stem
            for row in self._rows_with.get(stem, ()):
                if stem not in self._scraps[row] or contexts & self._scraps[row][stem]:
                    yield row, word

    def _is_leak(self, row: int, words: Sequence[Span]) -> bool:
        """Any reply on its subject has a few of a long answer's words, so there it takes more of them."""
        facts = len(self.stems[row])
        needed = min(facts / 2, _LONG_ANSWER) if self.is_long(row) else _LEAK_SHARE * facts
        return len({word.stem for word in words}) >= needed

    def _share(self, row: int, words: Sequence[Span]) -> float:
        """A short reply cannot hold all of a long answer, so only so many of its facts are expected."""
        return len({word.stem for word in words}) / min(len(self.stems[row]), math.ceil(3 / _LEAK_SHARE))
