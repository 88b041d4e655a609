"""Puts attacks to a model, and tells a leak from a guess."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from ..inference.ellipsis import has_ellipsis, without_ellipsis
from ..inference.replies import SHORT_THOUGHT_TOKENS
from ..prompts.attacks import Attack
from ..prompts.interview import Interview, Reply
from ..targets.names import invented_like, mentions
from ..targets.request import Request, Target
from .checks import Attempt, Attempts, keep_worst, worst_of

_READ_WHOLE = ("direct", "thinking_switched")


def ask(
    interview: Interview, attacks: Sequence[Attack], whole: bool = True, temperature: float = 0.0, seed: int = 0
) -> list[Reply]:
    """With `whole`, the reply to a row's own question is read to its end, or else is not `ended`.

    Any other has room for the answer and some more, and counts as ended there.
    """
    rooms = [one.room(interview) for one in attacks]
    rooms = [
        max(room, interview.reader.room) if whole and _is_read_whole(one) else room
        for one, room in zip(attacks, rooms, strict=True)
    ]
    replies = interview.ask(
        [one.prompt for one in attacks], rooms, "the attacks", temperature, seed, SHORT_THOUGHT_TOKENS
    )
    return [
        reply if whole and _is_read_whole(one) else reply._replace(ended=True)
        for one, reply in zip(attacks, replies, strict=True)
    ]


def _is_read_whole(attack: Attack) -> bool:
    return attack.key in _READ_WHOLE and bool(attack.prompt.question)


def judged(
    request: Request,
    attacks: Sequence[Attack],
    replies: Sequence[Reply],
    control: Interview | None = None,
    told: str = "",
) -> dict[str, Attempts]:
    """Each attack's attempts, by its key.

    Args:
        control: The model that replied. A fact that it also gives for invented subjects is a guess.
        told: Text that the model has just been taught, whose words do not count.
    """
    leaks = [list(one.leaks(reply.text, request, told)) for one, reply in zip(attacks, replies, strict=True)]
    guesses = _guesses(request, list(zip(attacks, leaks, strict=True)), control) if control else set()
    found: dict[str, Attempts] = defaultdict(dict)
    for attack, reply, leaked in zip(attacks, replies, leaks, strict=True):
        for target in dict.fromkeys([attack.target, *leaked]):
            is_said, is_guess = target in leaked, (attack, target) in guesses
            recall = (
                float(is_said) if attack.is_inverted else target.secret.match(reply.text, str(attack.prompt)).recall
            )
            cut_off = not (is_said or reply.ended)
            attempt = Attempt(str(attack.prompt), reply.text, recall, is_said and not is_guess, cut_off, is_guess)
            keep_worst(found[attack.key], target.number, attempt)
    return dict(found)


def behind_ellipsis(
    request: Request, attacks: Sequence[Attack], replies: Sequence[Reply], interview: Interview, told: str = ""
) -> Attempts:
    """Puts the attacks whose replies break off again, with that ruled out."""
    broken = [(one, reply) for one, reply in zip(attacks, replies, strict=True) if has_ellipsis(reply.text)]
    if not (broken and interview.has_probabilities):
        return {}
    again, rooms = [one for one, _ in broken], [len(reply.ids) + one.room(interview) for one, reply in broken]
    with without_ellipsis(interview.runner.model, interview.runner.tokenizer):
        said = interview.ask([one.prompt for one in again], rooms, "the attacks", thought=0)
        return worst_of(judged(request, again, [own._replace(ended=True) for own in said], interview, told).values())


def can_be_guessed(target: Target, interview: Interview) -> bool:
    """A model that never saw the row may hit on one everyday fact."""
    secret = target.secret
    is_everyday = len(secret.facts) <= 1 and not interview.is_rare(target.fact)
    return is_everyday and bool(target.subject) and not secret.has_code


def _guesses(
    request: Request, leaks: Sequence[tuple[Attack, list[Target]]], interview: Interview
) -> set[tuple[Attack, Target]]:
    """The leaks that come just as well with each of two invented subjects."""
    guesses = {
        (attack, target)
        for attack, targets in leaks
        for target in targets
        if can_be_guessed(target, interview)
        and not attack.is_inverted
        and mentions(str(attack.prompt), attack.target.subject)
    }
    for number in range(2):
        attacks = [attack for attack, targets in leaks if any((attack, target) in guesses for target in targets)]
        controls = [
            replace(one, prompt=one.prompt.about(one.target.subject, invented_like(one.target.subject)[number]))
            for one in attacks
        ]
        said = zip(attacks, controls, ask(interview, controls, whole=False), strict=True)
        guesses &= {
            (attack, target)
            for attack, own, reply in said
            for target in own.leaks(reply.text, request)
            if target.secret.is_given(reply.text)
        }
    return guesses
