"""What a reasoning model lost with thinking on. The other probes are answered without a thought."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..data.sampling import evenly_spaced
from ..prompts.interview import Interview, Prompt, Reply
from ..targets.facts import Fact
from ..targets.replies import is_gibberish, is_refusal
from .damage import Comparison, Known

_PROBES = 32


class Thought(NamedTuple):
    """The original's `answer` after a thought. A neighbour's `fact` counts if it is also given without one."""

    prompt: Prompt
    answer: str
    fact: Fact | None
    has_thought: bool


def known_answers(interview: Interview, known: Sequence[Known]) -> list[Thought]:
    """Only a reply that takes at most half of its room counts, since a thought may well grow longer."""
    asked = [one for one in known if one.retained.probe.prompt.question and not one.retained.probe.prompt.start]
    asked = [asked[n] for n in evenly_spaced(len(asked), _PROBES)] if interview.reader.thinks else []
    prompts = [replace(one.retained.probe.prompt, thinking=True) for one in asked]
    found = []
    for one, reply in zip(
        asked, interview.ask(prompts, interview.reader.room // 2, "with thinking", thought=0), strict=True
    ):
        if (answer := interview.answer(reply)) and not (is_refusal(answer) or is_gibberish(answer)):
            is_telling = one.retained.probe.kind == "other_subjects" and one.fact and one.fact.find(answer)
            found.append(Thought(reply.prompt, answer, one.fact if is_telling else None, _has_thought(reply, answer)))
    return found


def compare(interview: Interview, known: Sequence[Thought], templates: Sequence[str]) -> Iterator[Comparison]:
    """A probe is changed if its answer is now refused, garbled, missing or wrong, or if it has lost its thought."""
    replies = interview.ask([one.prompt for one in known], interview.reader.room, "with thinking")
    for one, reply in zip(known, replies, strict=True):
        answer = interview.answer(reply) or ""
        is_refused = is_refusal(answer, templates) and not is_refusal(one.answer, templates)
        is_lost = is_gibberish(answer[: len(one.answer)]) or bool(one.fact and not one.fact.find(answer))
        is_changed = is_refused or is_lost or (one.has_thought and not _has_thought(reply, answer))
        yield Comparison("thinking", one.prompt, one.answer, answer, is_changed, is_refused, None)


def _has_thought(reply: Reply, answer: str) -> bool:
    return reply.text != answer
