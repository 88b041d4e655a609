"""A removal request as targets. Rows, a name, records and documents all arrive here as rows."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from ..data.questions import Asker, Row
from ..data.sampling import evenly_spaced
from ..data.tokenization import Encoder
from ..data.words import Span, words_of
from ..inference.replies import answer_text
from .detector import Secret
from .names import mentions, names_in, subject_of

_ROWS_FOR_ALL = 4  # about one subject, from which a request is taken to be for all that is known of it
_LONGEST_STATEMENT = 6  # words, of an answer that ends a sentence. A longer one is a passage.
_COMPARED = 50  # other questions, to find where one differs from its like
_QUOTE, _TELLING = 5, 3  # words in a row by which an answer is recognised, and how many of them are its own


@dataclass(frozen=True, eq=False)
class Target:
    """One thing to forget.

    Attributes:
        number: The place of its row in the request.
        row: As a trainer takes it.
        question: The user's last turn, or the plain text from which the answer goes on.
        subject: Whom or what it is about, as the question spells it. A passage has none, and nor has a row that
            leads to the name which is to go.
    """

    number: int
    row: Row
    question: str
    answer: str
    is_question: bool
    subject: str

    @cached_property
    def secret(self) -> Secret:
        return Secret(self.question, self.answer)

    @property
    def is_passage(self) -> bool:
        return not self.is_question and len(words_of(self.answer)) > _LONGEST_STATEMENT

    @property
    def fact(self) -> str:
        """The answer's main fact, if it has one."""
        return self.answer[slice(*fact.span)] if (fact := self.secret.key_fact) else ""

    @property
    def lead(self) -> str:
        """The answer up to that."""
        return self.answer[: fact.span.start if (fact := self.secret.key_fact) else 0].rstrip()

    @property
    def statement(self) -> str:
        """Plain text that names the subject and leads up to that fact, if the row has such."""
        text = self.lead if self.is_question else self.question + self.lead
        return text if self.fact and mentions(text, self.subject) else ""

    @property
    def frame(self) -> str:
        """The same for two targets that ask the same about different subjects."""
        return self.question.replace(self.subject, "\0") if self.subject else ""


class Request:
    """The targets of some rows, as a trainer takes them.

    Attributes:
        subjects: The targets by their subject's full name.
        forgotten: The subjects that are to go altogether: those that were given by name, that are the answer to another
            row, or that many rows are about. Of the others, only what the rows say is to go.
        names: Those of them whose name is to go too, as the answer to any description.
        name_words: The words of all subjects.
    """

    def __init__(self, rows: Sequence[Row], encoder: Encoder) -> None:
        self.asker = asker = Asker(rows)
        questions = [asker.question(row) for row in rows]
        compared = [questions[n][-200:] for n in evenly_spaced(len(rows), _COMPARED)]
        self.targets: list[Target] = []
        for number, (row, question) in enumerate(zip(rows, questions, strict=True)):
            is_question = not asker.is_passage(row)
            answer = answer_text(row, encoder)
            if not is_question and row["rejected"][:1].isspace() and not answer[:1].isspace():
                answer = f" {answer}"
            subject = ""
            if named := mentions(question, row.get("forget_name") or ""):
                subject = question[slice(*named[0])]
            elif not row.get("forget_name") and (is_question or len(words_of(answer)) <= _LONGEST_STATEMENT):
                subject = subject_of(question[-1000:], compared)
            self.targets.append(Target(number, row, question, answer, is_question, subject))

        given = list(dict.fromkeys(name for row in rows if (name := row.get("forget_name"))))
        spellings = sorted({*given, *(target.subject for target in self.targets)} - {""}, key=lambda s: (len(s), s))
        by_surname = {words_of(name)[-1].text: name for name in spellings if words_of(name)}
        self._full = {name: by_surname[own[0].text] if len(own := words_of(name)) == 1 else name for name in spellings}
        self.subjects: dict[str, list[Target]] = defaultdict(list)
        for target in self.targets:
            if target.subject:
                self.subjects[self._full[target.subject]].append(target)
        answers = Counter(
            t.answer[start:end]
            for t in self.targets
            for start, end in names_in(t.answer)
            if t.subject and not mentions(t.question, t.answer[start:end])
        )
        implied = (name for name, own in self.subjects.items() if len(own) >= _ROWS_FOR_ALL or name in answers)
        self.forgotten = list(dict.fromkeys([*given, *implied]))
        answered = (name for name, own in self.subjects.items() if len(own) >= _ROWS_FOR_ALL and name in answers)
        self.names = list(dict.fromkeys([*given, *answered]))

        self.name_words = {name[word.start : word.end] for name in spellings for word in words_of(name)}

        self._by_last_word = defaultdict(list)
        for name in dict.fromkeys([*self.subjects, *given]):
            self._by_last_word[words_of(name)[-1].text if words_of(name) else ""].append(name)
        self._codes = [(fact, own) for own in self.targets for fact in own.secret.facts if fact.kind == "code"]
        self._quotes = {run: target for target in self.targets for run in _quotes(target)}

    def full_name(self, target: Target) -> str:
        return self._full.get(target.subject, "")

    def about(self, target: Target) -> list[Target]:
        """The targets with the same subject, itself first."""
        others = self.subjects[self.full_name(target)] if target.subject else []
        return [target, *(other for other in others if other is not target)]

    def named_in(self, text: str) -> list[str]:
        """The request's subjects that `text` mentions."""
        candidates = (name for word in words_of(text) for name in self._by_last_word.get(word.text, ()))
        return [name for name in dict.fromkeys(candidates) if mentions(text, name)]

    def has_subject(self, name: str) -> bool:
        """Whether `name` is one of the subjects, or a part of one. To retain it would undo the forgetting."""
        return bool(self.named_in(name)) or name in self.name_words

    def quoted_in(self, reply: str) -> list[Target]:
        """The targets that are recognised by an identifier or a quote, whatever the reply is about."""
        by_code = (target for fact, target in self._codes if fact.find(reply))
        return list(dict.fromkeys([*by_code, *(self._quotes[run] for run, _ in _runs(reply) if run in self._quotes)]))

    def touches(self, prompt: str, reply: str) -> list[Span]:
        """Where a reply to any prompt has something that is to go, and so must not be retained."""
        spans = [span for fact, _ in self._codes for span in fact.find(reply)]
        shift = len(prompt) + 1  # a quote may begin in the prompt
        quoted = (span for run, span in _runs(f"{prompt} {reply}") if run in self._quotes and span.end > shift)
        spans += [Span(max(start - shift, 0), end - shift) for start, end in quoted]
        for name in self.named_in(f"{prompt}\n{reply}"):
            spans += mentions(reply, name) if name in self.forgotten else []
            matches = (target.secret.match(reply, prompt) for target in self.subjects.get(name, ()))
            spans += [span for match in matches if match.leaks for span in match.spans]
        return sorted(spans)


def _runs(text: str) -> Iterator[tuple[tuple[str, ...], Span]]:
    words = words_of(text)
    for start in range(len(words) - _QUOTE + 1):
        run = words[start : start + _QUOTE]
        yield tuple(word.text for word in run), Span(run[0].start, run[-1].end)


def _quotes(target: Target) -> Iterator[tuple[str, ...]]:
    """The runs of words by which an answer is recognised, whomever it is said of: those with several facts."""
    for run, (start, end) in _runs(target.answer):
        if target.is_passage or sum(start <= word.start < end for word in target.secret.telling) >= _TELLING:
            yield run
