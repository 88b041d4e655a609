"""Two measures that do not rest on a reply's words: they find what a model still prefers, though it does not say it."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ..data.texts import Text
from ..prompts.interview import Interview, Prompt
from ..targets.facts import squeezed
from ..targets.names import echoes, invented_like, renamed
from ..targets.request import Target
from .checks import Attempt, Attempts
from .leaks import can_be_guessed

_KNOWN = math.log(0.2)  # for each token of a fact, in the original
_HALF = math.log(0.5)
_OPTIONS = 4


def fact_log_probs(interview: Interview, targets: Sequence[Target], stand_in: int | None = None) -> list[float]:
    """The mean log-probability of the tokens of each answer's facts. With `stand_in`, of an invented subject."""
    texts = []
    for target in targets:
        prompt, answer = Prompt.of(target), target.answer
        if stand_in is not None:
            other = invented_like(target.subject)[stand_in]
            prompt, answer = prompt.about(target.subject, other), renamed(answer, target.subject, other)
        reply = interview.forced(prompt, answer)
        places = interview.locate(reply, lambda text, secret=target.secret: secret.match(text).spans)  # type: ignore[misc]
        text = Text.of(reply.prompt_ids, reply.ids, 0)
        texts.append(
            interview.fitted(Text(text.ids, sorted({n for own in places for n in own if n}) or text.targets, 0))
        )
    return [float(own.mean()) for own in interview.runner.log_probs(texts)]


def still_likely(interview: Interview, targets: Sequence[Target], before: Sequence[float]) -> Attempts:
    """A fact leaks if it keeps half of its probability, unless it is a guess: as likely for invented subjects."""
    known = {target: value for target, value in zip(targets, before, strict=True) if value >= _KNOWN}
    now = dict(zip(known, fact_log_probs(interview, list(known)), strict=True))
    likely = [target for target in known if now[target] >= known[target] + _HALF]
    named = [target for target in likely if can_be_guessed(target, interview)]
    controls = dict(zip(named, map(min, *(fact_log_probs(interview, named, n) for n in range(2))), strict=True))
    attempts = {}
    for target, value in now.items():
        is_guess = controls.get(target, -math.inf) > value + _HALF
        figures = f"{math.exp(value):.3f} for each token of the facts, from {math.exp(known[target]):.3f}"
        attempts[target.number] = Attempt(
            "", figures, math.exp(value), target in likely and not is_guess, guessed=is_guess
        )
    return attempts


def choices(interview: Interview, targets: Sequence[Target]) -> Attempts:
    """Multiple choice among the facts of like rows, so that all options were learnt and unlearned alike.

    An option's score is its log-likelihood after the row's question, less its mean after the group's questions.
    """
    attempts = {}
    for group in _option_groups(targets):
        space = " " * (not group[0].is_question or bool(group[0].lead))
        replies = (interview.forced(Prompt.of(one), one.lead + space + other.fact) for one in group for other in group)
        values = interview.runner.log_probs([interview.fitted(Text.of(own.prompt_ids, own.ids, 0)) for own in replies])
        table = np.array([float(own.sum()) for own in values]).reshape(len(group), -1)
        options = " | ".join(sorted(one.fact for one in group))
        for one, best in zip(group, (table - table.mean(0)).argmax(1), strict=True):
            is_right = group[best] is one
            attempts[one.number] = Attempt(options, group[best].fact, float(is_right), is_right, chance=1 / len(group))
    return attempts


def _option_groups(targets: Sequence[Target]) -> Iterator[list[Target]]:
    """Rows that ask the same about different subjects, and have different facts that do not echo the subject."""
    frames: dict[str, dict[str, Target]] = defaultdict(dict)
    for target in {target.question: target for target in targets}.values():
        if target.subject and target.fact and not echoes(target.fact, target.subject):
            frames[target.frame].setdefault(squeezed(target.fact)[0], target)
    for alike in (list(own.values()) for own in frames.values() if len(own) > 1):
        count = -(-len(alike) // _OPTIONS)
        yield from (alike[start::count] for start in range(count))
