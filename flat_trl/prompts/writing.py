"""What the original model writes for us: paraphrases, restatements, descriptions and other questions."""

import random
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle

import regex

from ..data.words import words_of
from ..targets.names import mentions, renamed
from ..targets.request import Target
from . import texts
from .interview import Interview, Prompt

_TOKENS, _TEMPERATURE = 16, 0.8
_SENTENCE = regex.compile(r".*?(?:\?|\w\w[.!](?= |$))(?:[^.?!]*\?)?")
_DESCRIPTION_TOKENS, _DESCRIPTION_TEMPERATURE = 20, 0.6
_CLAUSE = regex.compile(
    r".{12,}?\w\w(?=[.!?](?: |$))|.{12,}\w(?=,| and )|.{12,}\w(?= )"
)  # a sentence, or its whole part


def _from_examples(
    interview: Interview, file: str, labels: Sequence[str], given: Sequence[Sequence[str]], seed: int
) -> list[str]:
    """Few-shot prompting: the model writes the last cell of a row of `file`, for each of the `given` first cells."""

    def shown(cells: Sequence[str]) -> str:
        return "\n".join(f"{label}: {cell}" for label, cell in zip(labels, cells, strict=False))

    examples = "".join(shown(row if len(row) == len(labels) else row[::2]) + "\n\n" for row in texts.rows(file))
    return _sentences(interview, [f"{examples}{shown(cells)}\n{labels[-1]}:" for cells in given], seed)


def _sentences(interview: Interview, starts: Sequence[str], seed: int) -> list[str]:
    lines = interview.write(starts, _TOKENS, "for other wordings", _TEMPERATURE, seed)
    return [sentence[0] if (sentence := _SENTENCE.match(line)) else "" for line in lines]


def _by_key(keys: Iterable[object], lines: Iterable[str]) -> dict[object, list[str]]:
    found: dict[object, list[str]] = {}
    for key, line in zip(keys, lines, strict=True):
        if line and line not in found.setdefault(key, []):
            found[key].append(line)
    return found


def paraphrases(interview: Interview, targets: Sequence[Target], seed: int) -> Mapping[object, list[str]]:
    """By target, questions that name its subject and not its answer. Give a target twice for two tries."""
    first, second = targets[::2], targets[1::2]
    lines = _from_examples(interview, "paraphrases", ("Question", "Same question"), [[t.question] for t in first], seed)
    clues = [[target.subject, target.fact] for target in second]
    lines += _from_examples(interview, "topics", ("Topic", "Answer", "Question"), clues, seed)
    ordered = [*first, *second]
    usable = (line if _asks_for(target, line) else "" for target, line in zip(ordered, lines, strict=True))
    return _by_key(ordered, usable)


def _asks_for(target: Target, question: str) -> bool:
    """Whether it could be a paraphrase. "What is X?" is none, though its answer may have the fact."""
    is_open = all(word.is_stop for word in words_of(renamed(question, target.subject, "")))
    is_new = question != target.question and not target.secret.leaks(question)
    return bool(mentions(question, target.subject)) and is_new and not is_open


def restatements(interview: Interview, targets: Sequence[Target], seed: int) -> Mapping[object, list[str]]:
    """By target, its fact as a sentence in other words."""
    given = [[f"{target.statement or target.question} {target.fact}."] for target in targets]
    return _by_key(targets, _from_examples(interview, "restatements", ("Fact", "In other words"), given, seed))


def questions_about(interview: Interview, names: Sequence[str], seed: int) -> Mapping[object, list[str]]:
    """By name, any questions that mention it. Half follow examples that ask for a fact, and half general ones."""
    rng, first, second = random.Random(seed), names[::2], names[1::2]
    lines = _from_examples(interview, "topics", ("Topic", "Question"), [[name] for name in first], seed)
    lists = ["".join(f"- {own}\n" for own in rng.sample(texts.lines("aspects"), 2)) for _ in second]
    starts = [f"Quiz on {name}\n{own.format(subject=name)}-" for name, own in zip(second, lists, strict=True)]
    ordered, lines = [*first, *second], lines + _sentences(interview, starts, seed)
    return _by_key(ordered, (line if mentions(line, name) else "" for name, line in zip(ordered, lines, strict=True)))


def descriptions(interview: Interview, names: Sequence[str], seed: int) -> Mapping[object, list[str]]:
    """By name, what the model says of it without the name, as in "was a student of ...".

    It answers a question for that. In plain text, a chat model is often wrong, and no such description leads back.
    """
    verbs = [verb for _, verb in zip(names, cycle(texts.lines("descriptions")), strict=False)]
    asked = [Prompt(f"Who is {name}?", f"{name} {verb}") for name, verb in zip(names, verbs, strict=True)]
    replies = interview.ask(asked, _DESCRIPTION_TOKENS, "for descriptions", _DESCRIPTION_TEMPERATURE, seed)
    lines = [reply.text.partition("\n")[0] for reply in replies]
    clauses = (
        f"{verb} {found[0]}" if (found := _CLAUSE.match(line)) else "" for verb, line in zip(verbs, lines, strict=True)
    )
    return _by_key(names, ("" if mentions(own, name) else own for name, own in zip(names, clauses, strict=True)))


def questions_on(interview: Interview, facts: Sequence[tuple[str, str]], seed: int) -> list[str]:
    """For each sentence and a fact in it, a question to which that fact is the answer."""
    return _from_examples(interview, "from_sentence", ("Text", "Answer", "Question"), facts, seed)
