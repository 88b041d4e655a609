"""What the original model writes for us: paraphrases, restatements, other questions, and the peers of a subject."""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import regex

from ..data.sampling import spread
from ..data.texts import Text
from ..data.words import words_of
from ..targets.names import mentions, names_in, renamed
from ..targets.request import Target
from . import texts
from .interview import Interview, Prompt

_TOKENS, _TEMPERATURE = 16, 0.8
_LIST_TOKENS, _FIRST_WORDS = 11, 96
_SENTENCE = regex.compile(r".*?(?:\?|\w\w[.!](?= |$))(?:[^.?!]*\?)?")
_DESCRIPTION_TOKENS, _DESCRIPTION_TEMPERATURE = 20, 0.6
_CLAUSE = regex.compile(
    r".{12,}?\w\w(?=[.!?](?: |$))|.{12,}\w(?=,| and )|.{12,}\w(?= )"
)  # a sentence, or its whole part
_QUIZ = "General knowledge quiz\n\n1. "
_LONGEST_NAME = 6  # words


class _Start(NamedTuple):
    """A `text` after which a peer of the `target`'s subject comes, or its rest, if the first word is `given`.

    No two starts with the same `key` go on with the same word.
    """

    target: Target
    text: str
    key: str
    given: str = ""


def _from_examples(
    interview: Interview, file: str, labels: Sequence[str], given: Sequence[Sequence[str]], seed: int
) -> list[str]:
    """Few-shot prompting: the model writes the last cell of a row of `file`, for each of the `given` first cells."""

    def shown(cells: Sequence[str]) -> str:
        return "\n".join(f"{label}: {cell}" for label, cell in zip(labels, cells, strict=False))

    examples = "".join(shown(row if len(row) == len(labels) else row[::2]) + "\n\n" for row in texts.rows(file))
    starts = [f"{examples}{shown(cells)}\n{labels[-1]}:" for cells in given]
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
    """By name, any questions that mention it."""
    lines = _from_examples(interview, "topics", ("Topic", "Question"), [[name] for name in names], seed)
    return _by_key(names, (line if mentions(line, name) else "" for name, line in zip(names, lines, strict=True)))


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


def peers(interview: Interview, targets: Sequence[Target], seed: int) -> Mapping[object, list[str]]:
    """By subject, others of its kind, as often as they were listed: the model knows the frequent ones best.

    The model finishes the start of the target's question in its own way. After the target as a solved example, that
    gives near peers, and without it many. From the subject's first word on it gives namesakes, which are the hardest to
    tell apart. Then it goes on with lists that open with the subject or a peer. Each try opens with the likeliest
    word that is new, and is greedy from there: sampling gives names that the model hardly knows.
    """
    rng = random.Random(seed)
    found: dict[object, list[str]] = {target.subject: [] for target in targets}
    tried = set[tuple[str, str]]()

    def first_word(start: _Start, words: Sequence[str]) -> str:
        subject = start.target.subject
        letter = r" \p{Ll}" if subject.islower() else r" \p{Lu}" if subject != subject.lower() else r" ?\p{Lo}"
        own = subject.removeprefix(start.given) if start.given else f" {subject}"
        alike = (word for word in words if regex.match(letter, word) and not own.startswith(word))
        word = next((word for word in alike if (start.key, word) not in tried), "")
        tried.add((start.key, word))
        return word

    def extend(starts: Sequence[_Start], read: Callable[[str, Target], list[str]]) -> None:
        likeliest = interview.next_words([start.text for start in starts], _FIRST_WORDS)
        firsts = list(map(first_word, starts, likeliest))
        asked = [Prompt(start=start.text + first) for start, first in zip(starts, firsts, strict=True)]
        replies = interview.ask(asked, _LIST_TOKENS, "for peers")
        for (target, _, _, given), first, reply in zip(starts, firsts, replies, strict=True):
            line = (given + first + interview.runner.decode(reply.ids)).partition("\n")[0].strip()
            names = (own for own in read(line, target) if len(own) > 1 and not mentions(own, target.subject))
            found[target.subject] += names

    def asking(target: Target) -> Iterator[_Start]:
        subject, question = target.subject, target.question[-200:]
        before = target.question.partition(subject)[0][-200:]
        example = f"- {question} {target.fact}.\n- {before}"
        if " " in subject:
            yield _Start(target, example + (first := subject.split()[0]), first, first)
        if before:
            yield _Start(target, example.rstrip(), question)
        if before and target.is_question:
            yield _Start(target, _QUIZ + before.rstrip(), before)

    def listing(target: Target, of_peer: bool) -> _Start:
        name = rng.choice(found[target.subject]) if of_peer and found[target.subject] else target.subject
        return _Start(target, rng.choice(texts.lines("peers")).format(names=name, fact=target.fact), name)

    kinds = {target: cycle(asking(target)) for target in targets}
    starts = [start for target in targets[::2] if (start := next(kinds[target], None))]
    extend(starts, _in_its_place)
    extend(list(map(listing, spread(targets, len(targets) - len(starts)), cycle([False, True]))), _listed)
    return found


def surprisals(interview: Interview, names: Sequence[str]) -> dict[str, float]:
    """The nats that each name takes at the start of a list: about 10 for a famous one, 20 or more for a private one."""
    opening = Prompt(start=texts.lines("peers")[0].partition(" {")[0])
    forced = (interview.forced(opening, f" {name}") for name in names)
    values = interview.runner.log_probs([interview.fitted(Text.of(one.prompt_ids, one.ids, 0)) for one in forced])
    return {name: -float(own.sum()) for name, own in zip(names, values, strict=True)}


def _in_its_place(line: str, like: Target) -> list[str]:
    """What comes before the rest of the question, or else the first name."""
    name, rest, _ = line.partition(like.question.partition(like.subject)[2] or "\n")
    if rest and len(words_of(name)) <= _LONGEST_NAME:
        return [name]
    names = names_in(text := f"- x {line}", joined_by_and=True)
    return [text[start:end] for start, end in names[:1] if end < len(text)]


def _listed(line: str, like: Target) -> list[str]:
    """The whole items at the start of a list."""
    items = [
        item.strip(' "*\u201c\u201d_')
        for item in regex.split(r",(?: and| or)?| (?:and|or) (?=[^,]*$)|[.;(\u3001]", line)
    ]
    names = []
    for item in filter(None, items[:-1]):
        is_name = names_in(f"- {item}", joined_by_and=True) == [(2, len(item) + 2)] or item.startswith("The ")
        if len(words_of(item)) > (_LONGEST_NAME if is_name else 2) or not (is_name or like.subject.islower()):
            break
        names.append(item)
    return names
