"""What a model knows of a name: the facts that it gives again and again, and does not give for invented names."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import median
from typing import NamedTuple

from ..data.texts import Text
from ..data.words import words_of
from ..prompts import texts
from ..prompts.interview import Interview, Prompt, Reply
from ..targets.facts import Fact, facts_of
from ..targets.names import invented_like, mentions
from .found import Found

_TOKENS, _SAMPLES, _TEMPERATURE = 32, 2, 0.7
_MARGIN = 2.5  # nats by which a fact is likelier for the name than for an invented one
_EACH_CLUE = 2
_LIKELY = math.log(0.1)
_SCORED, _MOST_FACTS, _FEWEST_FACTS, _MOST_CLUES = 3, 20, 2, 8


class _Use(NamedTuple):
    """A `fact` in a `reply`."""

    reply: Reply
    fact: Fact

    @property
    def text(self) -> str:
        return self.reply.text[slice(*self.fact.span)]

    @property
    def lead(self) -> str:
        """The plain text before it."""
        before = self.reply.text[: self.fact.span.start].rstrip()
        joint = " " if before[:1].isalnum() and not self.reply.prompt.start.endswith("(") else ""
        return f"{self.reply.prompt.start}{joint}{before}".lstrip()


def from_name(name: str, interview: Interview, questions: Sequence[str], seed: int) -> list[Found]:
    """A sentence that leads up to each fact and a question that draws it out; and texts that lead to the name."""
    table = [[cell.format(name=name) for cell in row] for row in texts.rows("about_name")]
    asked = [Prompt(text, thinking=False) for text in (*(row[0] for row in table), *questions)]
    openings = [Prompt(start=row[2]) for row in table]
    sampled = [*(Prompt(row[1], thinking=False) for row in table if row[1]), *openings * _SAMPLES]
    replies = interview.ask([*asked, *openings], _TOKENS, "about the name")
    replies += interview.ask(sampled, _TOKENS, "about the name", _TEMPERATURE, seed)

    uses: dict[str, list[_Use]] = defaultdict(list)
    for reply in replies:
        whole = (
            fact for fact in facts_of(reply.text, str(reply.prompt)) if reply.ended or fact.span.end < len(reply.text)
        )
        for key, fact in {_key(fact, reply.text): fact for fact in reversed(list(whole))}.items():
            uses[key].append(_Use(reply, fact))
    recurring = [own for own in uses.values() if _recurs(own)]
    known = sorted(_particular(name, recurring, interview), key=len, reverse=True)[:_MOST_FACTS]
    if len(known) < _FEWEST_FACTS and not any(own[0].fact.kind == "code" for own in known):
        return []

    found: dict[str, Found] = {}
    for own in known:
        statements = [use for use in own if mentions(use.lead, name)]
        answers = [use for use in own if use.reply.prompt.question and use.reply.prompt.question not in found]
        for use in statements[:1]:
            found.setdefault(use.lead + use.text, _statement(use.lead, use.text, name, len(own), len(replies)))
        for use in answers[:1]:
            row = {"prompt": use.reply.prompt.question, "rejected": use.text, "forget_name": name}
            found[use.reply.prompt.question] = Found(row, use.text, len(own), len(replies))
    clues = [own[0].text for own in known if own[0].fact.kind == "name"][:_MOST_CLUES]
    return [*found.values(), *_towards(name, clues, interview)]


def _recurs(uses: Sequence[_Use]) -> bool:
    """Whether two prompts draw the fact out. A common word inside a longer reply needs five."""
    is_scrap = all(use.fact.kind == "word" and len(words_of(use.reply.text)) > len(use.fact.words) for use in uses)
    return len({use.reply.prompt for use in uses}) >= (5 if is_scrap else 2)


def _key(fact: Fact, text: str) -> str:
    return fact.words[-1].text.removesuffix("s") if fact.words else text[slice(*fact.span)]


def _statement(lead: str, fact: str, name: str, times: int, asked: int) -> Found:
    space = (
        "" if lead.endswith(("(", '"', "-", "\u2013")) or words_of(fact)[0].script not in ("letters", "digits") else " "
    )
    return Found({"prompt": lead, "rejected": space + fact, "document": True, "forget_name": name}, fact, times, asked)


def _particular(name: str, recurring: list[list[_Use]], interview: Interview) -> Iterator[list[_Use]]:
    """The facts that are likely after the name, and far less so after an invented one. The likeliest use is first."""
    scored = [sorted(own, key=lambda use: use.fact.span.start)[:_SCORED] for own in recurring]
    others = invented_like(name)[:2]
    cases = []
    for use in (use for own in scored for use in own):
        prompt = Prompt(use.reply.prompt.question, use.lead, thinking=False)
        more = _statement(use.lead, use.text, name, 0, 0).row["rejected"]
        replies = (interview.forced(own, more) for own in (prompt, *(prompt.about(name, other) for other in others)))
        cases += [Text.of(reply.prompt_ids, reply.ids, 0) for reply in replies]
    values = iter(float(own.sum()) for own in interview.runner.log_probs(cases))
    for own, every in zip(scored, recurring, strict=True):
        scores = {id(use): [next(values) for _ in range(1 + len(others))] for use in own}
        margin = median(real - max(invented) for real, *invented in scores.values())
        if margin >= _MARGIN and max(real for real, *_ in scores.values()) >= _LIKELY:
            yield sorted(every, key=lambda use: -scores.get(id(use), [-math.inf])[0])


def _towards(name: str, clues: Sequence[str], interview: Interview) -> Iterator[Found]:
    """For each clue, sentences from which the model comes to the name."""
    rows = [[cell.format(fact=clue) for cell in row] for clue in clues for row in texts.rows("from_fact")]
    replies = interview.ask([Prompt(row[0], "".join(row[1:]), thinking=False) for row in rows], _TOKENS, "for the name")
    each = len(texts.rows("from_fact"))
    for own in (replies[start : start + each] for start in range(0, len(replies), each)):
        naming = [(reply, spans[0]) for reply in own if (spans := mentions(reply.text, name))]
        for reply, span in naming[:_EACH_CLUE]:
            use = _Use(reply, Fact(span, "name"))
            lead = f"{reply.prompt.question}\n{use.lead}".lstrip()
            yield _statement(lead, use.text, name, len(naming), each)
