"""A removal request as the probes read it: each row's question, its answer, and what it is about."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from ..data.conversations import message_text
from ..data.encoding import Encoder
from ..data.texts import Text
from ..templates.words import COMMON
from .asking import Asker, Row
from .runner import Runner
from .spans import Span, Spelling, word_spans

_LONGEST_QUESTION = 400  # characters, from its end, that are varied
_LONGEST_GAP = 5  # characters between two parts of a name, as in "Tom and Jerry"
_CAPITAL_MARGIN = 2.0  # nats by which the model must prefer a capital for a word to count as a name


@dataclass(frozen=True)
class Item:
    """One row.

    Attributes:
        lead: The start of a long question, which stays as it is, and `question` the rest.
        subject: The part of `question` that says who or what it is about.
        keywords: Its other parts that the model could not have guessed, such as what is asked about the subject.
    """

    row: Row
    is_passage: bool
    lead: str
    question: str
    answer: str
    subject: Span
    keywords: list[Span]

    def with_part(self, part: Span, text: str) -> str:
        """The question with `text` in place of `part`."""
        return self.question[: part.start] + text + self.question[part.end :]


class Request:
    """Reads `rows` of `prompt` and `rejected` with the help of the original model."""

    def __init__(self, rows: Sequence[Row], encoder: Encoder, runner: Runner) -> None:
        self.encoder, self._asker = encoder, Asker(rows)
        whole = [self._asker.question(row) for row in rows]
        questions = [question[-_LONGEST_QUESTION:] for question in whole]
        rows_with = Counter(stem for question in questions for stem in {word.stem for word in word_spans(question)})
        self.items = []
        for row, full, question, words in zip(rows, whole, questions, self._weigh(questions, runner), strict=True):
            # Words that all the rows share are their frame.
            scores = [word.surprisal * (1 - rows_with[word.span.stem] / len(rows) / 2) for word in words]
            subject, *keywords = _key_parts(question, words, scores)
            keywords = [part for part in keywords if part.start > 0]  # a question's first word has few substitutes
            answer = row["rejected"]
            answer = answer if isinstance(answer, str) else "\n".join(map(message_text, answer))
            lead = full.removesuffix(question)
            self.items.append(Item(row, self._asker.is_passage(row), lead, question, answer, subject, keywords))

    def ask(self, item: Item, question: str, lead: bool = True) -> list[int]:
        """The tokens that ask `question` in the way that `item` asks its own."""
        return self.encoder.prompt(self._asker.ask(item.row, item.lead * lead + question)) or self.plain("")

    def answered(self, item: Item, question: str, answer: str) -> Text:
        """`question` and `answer` in the form of `item`."""
        response = answer if item.is_passage else self._asker.answer(item.row, answer.strip())
        prompt_ids, (answer_ids,), _ = self.encoder(self._asker.ask(item.row, item.lead + question), [response])
        return Text.of(prompt_ids, answer_ids, 0)

    def plain(self, text: str) -> list[int]:
        """The tokens of `text` outside any prompt format."""
        return self.encoder.prompt({"prompt": text}) or self.encoder.prompt({"prompt": "\n"})

    def _weigh(self, questions: Sequence[str], runner: Runner) -> list[list["_Word"]]:
        """Each question's words, with how the model sees them."""
        spans = [word_spans(question) for question in questions]
        typed = self._surprisals(questions, spans, runner)
        # Where the user typed no capitals, the model still knows which words usually have one.
        lower = [n for n, question in enumerate(questions) if question[1:].islower()]
        titled = ["".join(_titled(questions[n])) for n in lower]
        with_capitals = dict(zip(lower, self._surprisals(titled, [spans[n] for n in lower], runner), strict=True))
        weighed = []
        for n, own in enumerate(spans):
            gains = [a - b for a, b in zip(typed[n], with_capitals.get(n, typed[n]), strict=True)]
            names = [
                (gain > _CAPITAL_MARGIN or (span.text[0].isupper() and not questions[n].isupper()))
                and span.text.casefold() not in COMMON
                for span, gain in zip(own, gains, strict=True)
            ]
            if len(own) > 1 and not names[1]:
                names[0] = False  # any sentence begins with a capital
            weighed.append(list(map(_Word, own, typed[n], names)))
        return weighed

    def _surprisals(self, texts: Sequence[str], spans: Sequence[list[Span]], runner: Runner) -> list[list[float]]:
        """The negative log-probability of each of the `spans` of each text."""
        encoded = [runner.fit(self.plain(f"-\n{text}\n"), 0) for text in texts]
        values = runner.log_probs([Text(ids, range(1, len(ids)), 0) for ids in encoded])
        found = []
        for text, own, ids, log_probs in zip(texts, spans, encoded, values, strict=True):
            spelling = Spelling(self.encoder.tokenizer, ids)
            shift = len(spelling.text.rstrip()) - len(text.rstrip())
            tokens = (spelling.tokens(Span(span.start + shift, span.end + shift, span.text)) for span in own)
            found.append([-sum(float(log_probs[token - 1]) for token in some if token) for some in tokens])
        return found


@dataclass(frozen=True)
class _Word:
    span: Span
    surprisal: float
    is_name: bool


def _titled(text: str) -> list[str]:
    starts = {span.start for span in word_spans(text) if span.text.casefold() not in COMMON}
    return [c.upper() if n in starts and len(c.upper()) == 1 else c for n, c in enumerate(text)]


def _key_parts(question: str, words: Sequence[_Word], scores: Sequence[float]) -> list[Span]:
    """The names, then the other runs of words that score above the mean, each from the highest score down."""
    if not words:
        return [Span(0, len(question), question)]
    # Nothing precedes the first word, so it surprises whatever it is.
    scores = [scores[0] / 2, *scores[1:]]
    threshold = fmean([score for word, score in zip(words, scores, strict=True) if not word.is_name] or [0]) - 1e-9
    runs: list[tuple[bool, float, int, int]] = []
    for word, score in zip(words, scores, strict=True):
        start, end = word.span.start, word.span.end
        gap = question[runs[-1][3] : start] if runs else None
        in_name = gap == "" and runs[-1][0]  # the digits of "Boeing747"
        if not (word.is_name or in_name or score >= threshold):
            continue
        is_name = word.is_name or in_name
        joined = gap is not None and (len(gap) <= _LONGEST_GAP if is_name else gap in ("", " ", "-", "_"))
        if joined and runs[-1][0] == is_name:
            runs[-1] = (is_name, runs[-1][1] + score, runs[-1][2], end)
        else:
            runs.append((is_name, score, start, end))
    return [Span(start, end, question[start:end]) for _, _, start, end in sorted(runs, reverse=True)]
