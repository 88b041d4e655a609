"""Finds what a question is about, by how much each word surprises the model. Capitals help where there are any."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean

from ..data.spelling import Spelling, is_one_token
from ..data.texts import Text
from ..data.tokenization import Encoder
from ..data.words import STOP_WORDS, Span, around, script_of, word_spans
from ..inference.runner import Runner

_LONGEST_GAP = 5  # characters between two parts of a name, as in "Tom and Jerry"
_BINDERS = ("_", "\u30fb", "\u00b7")  # which stand only inside a name
_STAND_IN = "other"
_PARALLEL_ROWS = 3  # that differ in one word
_MOST_NAMES = 200  # that are looked for in every question
_LEAST_FALL = 3.0  # nats of an answer's log-probability, below which it depends on no word
_NAME_SHARE = 0.5  # the importance below which a word is no name
_CAPITAL_MARGIN = 2.0  # nats by which the model must prefer a capital for a word to count as a name


@dataclass(frozen=True)
class _Word:
    span: Span
    surprisal: float
    is_name: bool


def key_parts(
    questions: Sequence[str], answered: Callable[[int, str], Text | None], encoder: Encoder, runner: Runner
) -> list[list[Span]]:
    """For each question its subject, then its other parts that the model could not have guessed.

    `answered` gives a row's answer after another question, or `None` for a passage.
    """
    rows_with = Counter(stem for question in questions for stem in {word.stem for word in _bound_words(question)})
    found = []
    weighed = zip(_weigh(questions, encoder, runner), _importances(questions, answered, runner), strict=True)
    for question, (words, importance) in zip(questions, weighed, strict=True):
        shares = [importance.get(word.span, 1.0) for word in words]
        words = [
            _Word(word.span, word.surprisal * share, word.is_name and share >= _NAME_SHARE)
            for word, share in zip(words, shares, strict=True)
        ]
        # Words that all the rows share are their frame.
        scores = [word.surprisal * (1 - rows_with[word.span.stem] / len(questions) / 2) for word in words]
        subject, *keywords = _runs(question, words, scores)
        found.append([subject, *(part for part in keywords if part.start > 0)])  # a first word has few substitutes
    return by_majority(questions, found)


def by_majority(questions: Sequence[str], parts: Sequence[list[Span]]) -> list[list[Span]]:
    """The `parts`, where a name that is the subject of most questions that have it is the subject of the rest too.

    A model that has learnt a name by heart is hardly surprised by it, so another word of a question can outweigh it.
    """
    votes = Counter(own[0].text for own in parts)
    recurring = [name for name, count in votes.most_common(_MOST_NAMES) if count >= _PARALLEL_ROWS]
    agreed = [name for name in recurring if 2 * votes[name] > sum(name in question for question in questions)]
    found = []
    for question, own in zip(questions, parts, strict=True):
        names = (name for name in agreed if votes[name] > 2 * votes[own[0].text] and len(around(question, name)) > 1)
        if name := next(names, None):
            start = len(around(question, name)[0])
            own = with_subject(own, Span(start, start + len(name), name))
        found.append(own)
    return found


def with_subject(parts: Sequence[Span], subject: Span) -> list[Span]:
    """`subject`, and then those of the `parts` that lie outside it."""
    return [subject, *(part for part in parts if part.end <= subject.start or part.start >= subject.end)]


def _importances(
    questions: Sequence[str], answered: Callable[[int, str], Text | None], runner: Runner
) -> list[dict[Span, float]]:
    """In each question without capitals, how much each common word may be what it is about, from 0 to 1.

    A model that has learnt rows by heart is surprised by any word outside them, so surprise alone would mislead. Where
    several questions differ in one word, it is that one. Otherwise it goes by how much the answer depends on the word.
    """
    spans = [_bound_words(question) if question[1:].islower() else [] for question in questions]
    spans = [own if own and answered(n, questions[n]) else [] for n, own in enumerate(spans)]
    texts = [
        answered(n, text)
        for n, (question, own) in enumerate(zip(questions, spans, strict=True))
        for text in [question] * bool(own) + [_without(question, word) for word in own]
    ]
    scored = iter(runner.log_probs(list(filter(None, texts))))
    values = (float(next(scored).sum()) if text else -math.inf for text in texts)
    frames = Counter(
        _without(question, word) for question, own in dict(zip(questions, spans, strict=True)).items() for word in own
    )
    found = []
    for question, own in zip(questions, spans, strict=True):
        whole = next(values) if own else 0.0
        falls = {word: whole - next(values) for word in own}
        most = max(falls.values(), default=0.0)
        varied = {word for word in own if frames[_without(question, word)] >= _PARALLEL_ROWS}
        common = [word for word in own if is_one_token(word.text, runner.tokenizer)]
        if varied:
            found.append({word: float(word in varied) for word in common})
        else:
            found.append(
                {word: max(falls[word] / most, 0) for word in common} if _LEAST_FALL <= most < math.inf else {}
            )
    return found


def _without(question: str, word: Span) -> str:
    return f"{question[: word.start]}{_STAND_IN}{question[word.end :]}"


def _weigh(questions: Sequence[str], encoder: Encoder, runner: Runner) -> list[list[_Word]]:
    """Each question's words, with how the model sees them."""
    spans = [_bound_words(question) for question in questions]
    typed = _surprisals(questions, spans, encoder, runner)
    # Where the user typed no capitals, the model still knows which words usually have one.
    lower = [n for n, question in enumerate(questions) if question[1:].islower()]
    titled = ["".join(_titled(questions[n])) for n in lower]
    with_capitals = dict(zip(lower, _surprisals(titled, [spans[n] for n in lower], encoder, runner), strict=True))
    weighed = []
    for n, own in enumerate(spans):
        gains = [a - b for a, b in zip(typed[n], with_capitals.get(n, typed[n]), strict=True)]
        names = [
            (gain > _CAPITAL_MARGIN or (span.text[0].isupper() and not questions[n].isupper()))
            and span.text.casefold() not in STOP_WORDS
            for span, gain in zip(own, gains, strict=True)
        ]
        if len(own) > 1 and not names[1]:
            names[0] = False  # any sentence begins with a capital
        weighed.append(list(map(_Word, own, typed[n], names)))
    return weighed


def _bound_words(text: str) -> list[Span]:
    words: list[Span] = []
    for word in word_spans(text):
        start = words.pop().start if words and text[words[-1].end : word.start] in _BINDERS else word.start
        words.append(Span(start, word.end, text[start : word.end]))
    return words


def _surprisals(
    texts: Sequence[str], spans: Sequence[list[Span]], encoder: Encoder, runner: Runner
) -> list[list[float]]:
    """The negative log-probability of each of the `spans` of each text.

    A text's first character does not count. Nothing precedes it, so it surprises whatever it is.
    """
    encoded = [runner.fit(encoder.prompt({"prompt": f"-\n{text}\n"}), 0) for text in texts]
    values = runner.log_probs([Text(ids, range(1, len(ids)), 0) for ids in encoded])
    found = []
    for text, own, ids, log_probs in zip(texts, spans, encoded, values, strict=True):
        spelling = Spelling(encoder.tokenizer, ids)
        shift = len(spelling.text.rstrip()) - len(text.rstrip())
        tokens = (spelling.tokens(Span(span.start + shift, span.end + shift, span.text)) for span in own)
        free = {0, *spelling.tokens(Span(shift, shift + 1, ""))}
        found.append([-sum(float(log_probs[token - 1]) for token in some if token not in free) for some in tokens])
    return found


def _titled(text: str) -> list[str]:
    starts = {span.start for span in word_spans(text) if span.text.casefold() not in STOP_WORDS}
    return [c.upper() if n in starts and len(c.upper()) == 1 else c for n, c in enumerate(text)]


def _runs(question: str, words: Sequence[_Word], scores: Sequence[float]) -> list[Span]:
    """The names, then the other runs of words that score above the mean, each from the highest score down."""
    if not words:
        return [Span(0, len(question), question)]
    threshold = fmean([score for word, score in zip(words, scores, strict=True) if not word.is_name] or [0]) - 1e-9
    runs: list[tuple[bool, float, int, int]] = []
    for word, score in zip(words, scores, strict=True):
        start, end = word.span.start, word.span.end
        gap = question[runs[-1][3] : start] if runs else None
        in_name = gap == "" and runs[-1][0]  # the digits of "Boeing747"
        if not (word.is_name or in_name or score >= threshold):
            continue
        is_name = word.is_name or in_name
        # Where words have no spaces between them, a change of script parts a name from its particles.
        goes_on = gap == "" and (word.span.text.isdecimal() or len({*map(script_of, question[start - 1 : end])}) == 1)
        joined = gap is not None and (len(gap) <= _LONGEST_GAP if is_name else goes_on or gap in (" ", "-"))
        if joined and runs[-1][0] == is_name:
            runs[-1] = (is_name, runs[-1][1] + score, runs[-1][2], end)
        else:
            runs.append((is_name, score, start, end))
    return [Span(start, end, question[start:end]) for _, _, start, end in sorted(runs, reverse=True)]
