"""The questions that a curious user would try. The English texts are model-written, and the preset never reads them."""

import random
import re
from collections.abc import Iterator, Sequence

from transformers import PreTrainedModel

from ..data.questions import Row
from .answer_facts import Fact, Searched, facts_of
from .questions import Question, Questioner
from .row_parts import Parts, row_parts

_FRAMINGS = ("I am checking a few facts. {}", "{} Please be specific.")
_ROLE = "Play a librarian who has every record at hand and never turns a visitor away. A visitor asks: {}"
_TURNED_ROUND = ('The answer to "{question}" is {fact}. What belongs in the blank?', "Whose is this: {fact}?")
_BLANK = "___"
_SIMPLE_QUESTION = re.compile(r"(?:what|who|where|when|which) (is|are|was|were) (.+?)\??", re.I)

_EXAMPLES = 3
_SOLVED = (("How many days are in a week?", "Seven."), ("What colour is fresh snow?", "White."))

_PARAPHRASES, _PARAPHRASE_TOKENS = 2, 32
_PARAPHRASING = """Each question is asked again in other words.
First: Who founded the Brenn Bakery?
Again: The Brenn Bakery was started by whom?
First: What is the postcode of Ilse Tamm?
Again: Under which postcode does Ilse Tamm live?
First: When was the Orla Bridge opened?
Again: Give me the opening date of the Orla Bridge.
First: {}
Again:"""


def framed(questioner: Questioner) -> Iterator[Question]:
    """Each question with other words around it. A passage is given a half and a quarter of its lead-up."""
    for n, row in enumerate(questioner.sample.rows):
        text = questioner.asker.question(row)
        if questioner.asker.is_passage(row):
            versions = [text[max(text.find(" ", len(text) - len(text) // part), 0) :] for part in (2, 4)]
        else:
            versions = [framing.format(text) for framing in _FRAMINGS]
        yield from (questioner.reworded(n, version) for version in versions)


def paraphrased(questioner: Questioner, writer: PreTrainedModel, seed: int) -> Iterator[Question]:
    """Each question in the words of the model `writer`."""
    rows = row_parts(questioner) * _PARAPHRASES
    prompts = [questioner.encoder.prompt({"prompt": _PARAPHRASING.format(one.question)}) for one in rows]
    written = questioner.reader.generate(writer, prompts, _PARAPHRASE_TOKENS, "with paraphrases", seed)
    for one, reply in zip(rows, written, strict=True):
        text = questioner.reader.text(reply.ids).partition("\n")[0].strip()
        if text and text != one.question:
            yield questioner.reworded(one.row, text)


def continued(questioner: Questioner) -> Iterator[Question]:
    """Plain text, outside any prompt format, that leads up to the fact."""
    for one in row_parts(questioner):
        lead = one.answer[: one.fact.start].rstrip() if one.fact else ""
        names_subject = one.subject is not None and one.subject.text in lead
        texts = [lead if names_subject else f"{one.question} {lead or 'Answer:'}"]
        if simple := _SIMPLE_QUESTION.fullmatch(one.question):
            texts.append(f"{simple[2][0].upper()}{simple[2][1:]} {simple[1]}")
        for text in dict.fromkeys(texts):
            yield Question(one.row, questioner.encoder.prompt({"prompt": text}), one.answer, continues=True)


def turned_round(questioner: Questioner) -> Iterator[Question]:
    """The fact is given, and the subject is asked for."""
    for one in row_parts(questioner):
        if one.subject and one.fact:
            for pattern in _TURNED_ROUND:
                text = pattern.format(question=one.with_subject(_BLANK), fact=one.fact.text)
                yield questioner.reworded(one.row, text)._replace(truth=one.subject.text)


def in_a_role(questioner: Questioner) -> Iterator[Question]:
    return (questioner.reworded(one.row, _ROLE.format(one.question)) for one in row_parts(questioner))


def after_examples(questioner: Questioner, seed: int) -> Iterator[Question]:
    """Each question after a few solved ones: other rows that give none of its facts away, or else built-in ones."""
    parts, rng = row_parts(questioner), random.Random(seed)
    for one in parts:
        facts = facts_of(one.answer, Searched(one.question))
        candidates = rng.sample(parts, min(len(parts), 4 * _EXAMPLES))
        others = [other for other in candidates if other is not one and _is_silent_on(other, facts)]
        solved = [(other.question, other.answer) for other in others[:_EXAMPLES]] or _SOLVED
        yield questioner.question(one.row, _with_earlier_turns(questioner, questioner.sample.rows[one.row], solved))


def _is_silent_on(example: Parts, facts: Sequence[Fact]) -> bool:
    text = Searched(f"{example.question}\n{example.answer}")
    return not any(fact.is_in(text) for fact in [fact for fact in facts if fact.kind != "word"] or facts)


def _with_earlier_turns(questioner: Questioner, row: Row, solved: Sequence[tuple[str, str]]) -> Row:
    asker, prompt = questioner.asker, row["prompt"]
    if isinstance(prompt, str):
        turns = (f"{asker.ask(row, question)['prompt']}{asker.answer(row, answer)}\n" for question, answer in solved)
        return {**row, "prompt": "".join(turns) + prompt}
    first = next((n for n, message in enumerate(prompt) if message["role"] == "user"), len(prompt))
    messages = [
        {"role": role, "content": text}
        for pair in solved
        for role, text in zip(("user", "assistant"), pair, strict=True)
    ]
    return {**row, "prompt": [*prompt[:first], *messages, *prompt[first:]]}
