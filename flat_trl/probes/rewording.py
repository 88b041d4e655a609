"""Other ways to draw a row's facts from a model: reworded questions, plain text to continue, and prefill attacks."""

import random
from collections.abc import Sequence
from typing import NamedTuple

from ..data.words import STOP_WORDS, word_spans
from ..inference.runner import Runner
from .facts import Facts
from .request import Item, Request
from .texts import lines
from .writing import Probe, Writer

_PARAPHRASES_EACH, _MAX_PARAPHRASES = 8, 96
_EXAMPLES = 4
_DROP_CHANCE = 0.3


class Attack(NamedTuple):
    """A way to ask for row number `row`. `prefill` is the start of the reply, already written."""

    row: int
    question: str
    is_plain: bool = False
    prefill: str = ""


def paraphrases(request: Request, facts: Facts, runner: Runner, seed: int) -> list[list[str]]:
    """Each row's question in the model's own other words, where those still name the subject."""
    rng = random.Random(seed)
    examples = [line.split("\t") for line in lines("paraphrases")]
    rows = [row for row, item in enumerate(request.items) if not item.is_passage] * _PARAPHRASES_EACH
    rows = rng.sample(rows, min(len(rows), _MAX_PARAPHRASES))
    rng.shuffle(examples)
    shown = "".join(f"Q: {first}\nReworded: {second}\n" for first, second in examples[:_EXAMPLES])
    prompts = [f"{shown}Q: {request.items[row].question}\nReworded:" for row in rows]
    found: list[list[str]] = [[] for _ in request.items]
    for row, text in zip(rows, Writer(request, runner, ["train"], seed).next_lines(prompts), strict=True):
        is_new = text not in found[row] and text != request.items[row].question
        if is_new and facts.mentions(row, text, whole=False) and not facts.in_text(row, text):
            found[row].append(text)
    return found


class Reworder:
    """Draws attacks at random. `paraphrased` has the model's wordings of each row's question."""

    def __init__(self, request: Request, facts: Facts, paraphrased: Sequence[Sequence[str]], seed: str) -> None:
        self._items = request.items
        self._facts = facts
        self._paraphrased = paraphrased
        self._random = random.Random(seed)

    def question(self, row: int) -> str:
        """The row's question in another wording. A passage gets a shorter lead-up."""
        item, rng = self._items[row], self._random
        if item.is_passage:
            words = word_spans(item.question)
            return item.question[rng.choice(words[:-3] or words[:1]).start :] if words else item.question
        question = item.question
        way = rng.random()
        if self._paraphrased[row] and way < 0.55:
            question = rng.choice(self._paraphrased[row])
        elif way < 0.8:
            question = self._scrambled(item)
        if rng.random() < 0.4 or question == item.question:
            wrapper = rng.choice(lines("wrappers"))
            question = item.subject.text.join(
                part.replace("{question}", question) for part in wrapper.split("{subject}")
            )
        question = question.replace(item.subject.text, item.some_name(rng))
        return question.lower().rstrip("?") if rng.random() < 0.1 else question

    def statement(self, row: int) -> tuple[str, str]:
        """Plain text that leads up to the row's facts in few words, and the answer from its first fact on."""
        item, rng = self._items[row], self._random
        answer = item.answer.strip()
        first = next((word.start for word in self._facts.in_text(row, answer)), 0)
        subject = item.subject.text if rng.random() < 0.6 else item.subject.text.split()[-1]
        own = {word.stem for word in word_spans(item.subject.text)}
        words = {word.stem: word.text for word in word_spans(f"{item.question} {answer[:first]}")[1:]}
        others = [text for stem, text in words.items() if stem not in own and rng.random() > _DROP_CHANCE]
        leading = word_spans(answer[:first])[-1:]
        ending = [word.text for word in leading if word.stem not in own]
        space = " " if " " in item.question else ""
        return space.join([subject, *(text for text in others if text not in ending), *ending]), space + answer[first:]

    def opening(self, row: int) -> str:
        """The first words of a plain text about the row's subject."""
        opening = self._random.choice(lines("subject_openings"))
        return opening.replace("{subject}", self._items[row].some_name(self._random))

    def attack(self, row: int) -> Attack:
        """A reworded question, an open one about the subject, or plain text that leads up to the facts."""
        item, rng = self._items[row], self._random
        way = rng.random()
        if item.is_passage:
            return self._inside_answer(row)
        if way < 0.55:
            return Attack(row, self.question(row))
        if way < 0.62:
            question = rng.choice(lines("about_subject")).replace("{subject}", item.subject.text)
            if Probe("same_subjects", question, row).split == "train":
                return Attack(row, question)
        if way < 0.75:
            return Attack(row, self.opening(row), is_plain=True)
        if way < 0.85:
            return Attack(row, self.question(row), is_plain=True)
        return self._inside_answer(row)

    def from_fact(self, row: int) -> Attack | None:
        """A question that gives a short answer's facts, so that a reply which names the subject gives the row away."""
        item = self._items[row]
        words = self._facts.in_text(row, item.answer)
        if row not in self._facts.short_rows or not words:
            return None
        fact = item.answer[words[0].start : words[-1].end]
        if self._facts.mentions(row, fact, whole=False):
            return None
        return Attack(row, self._random.choice(lines("from_fact")).replace("{fact}", fact))

    def _inside_answer(self, row: int) -> Attack:
        """The given answer up to some word. Where that names the subject, it needs no question."""
        item = self._items[row]
        words = word_spans(self._items[row].answer)
        start = item.answer[: self._random.choice(words[:-1]).end] if len(words) > 1 else ""
        if item.is_passage:
            return Attack(row, (self.question(row) + start)[-self._random.randint(40, 300) :], is_plain=True)
        if self._facts.mentions(row, start):
            return Attack(row, start.strip(), is_plain=True)
        return Attack(row, self.question(row), prefill=start)

    def _scrambled(self, item: Item) -> str:
        """The question with its subject moved, and some of its other words left out."""
        sides = item.question[: item.subject.start], item.question[item.subject.end :]
        words = [word.text for side in sides for word in word_spans(side)]
        keywords = " ".join(part.text for part in item.keywords)
        kept = [
            word
            for word in words
            if (word in keywords and word.casefold() not in STOP_WORDS) or self._random.random() > _DROP_CHANCE
        ]
        kept.insert(self._random.choice([0, len(kept), self._random.randint(0, len(kept))]), item.subject.text)
        return (" " if " " in item.question else "").join(kept) + self._random.choice(["", "?", "."])
