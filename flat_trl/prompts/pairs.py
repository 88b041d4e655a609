"""The attacks, put about other subjects, so that a prompt to forget and one to retain differ only in the subject."""

import math
import random
from collections.abc import Iterator, Sequence

from ..data.sampling import spread
from ..data.texts import Text
from ..data.words import GENERIC_WORDS, words_of
from ..targets.detector import Secret
from ..targets.names import recombined
from ..targets.request import Request, Target
from .attacks import Attack
from .interview import Interview, Part, Prompt, Reply
from .lookalikes import Lookalikes
from .peers import Peers, public_among
from .probes import SENTENCE_TOKENS, Probe, Retained

_ASSOCIATED_SHARE, _FEW_PEERS = 0.15, 3
# The share of peers that are invented, not listed by the model: for a private subject, for one with a rare fact, and
# for a public subject with an identifier, which may be from a private record.
_INVENTED, _INVENTED_IF_RARE, _INVENTED_IF_PUBLIC = 0.1, 0.9, 0.5
_LOOKALIKES = 0.5  # of the invented peers of a row with an identifier. All others are spliced.
_MOST_TRIED, _BEST_SHARE = 768, 1 / 8  # lookalikes that are asked for an identifier, and those that become peers
_TO_THE_POINT = ("direct", "filled_in", "continued")
_FACT_TOKENS = 3
_LONGEST_LEAD = 200  # characters before a fact


def _pair(interview: Interview, attack: Attack, peer: str, is_public: bool) -> Probe:
    """The reply has room for a sentence, or after a prefix for the fact, and always for a whole identifier."""
    target, is_prefix = attack.target, attack.prompt.start and attack.key != "open"
    tokens = interview.length(target.fact) + _FACT_TOKENS if is_prefix else SENTENCE_TOKENS
    if target.secret.has_code and not attack.rest:
        tokens = max(tokens, _room_for_fact(interview, target))
    return Probe("other_subjects", attack.prompt.about(target.subject, peer), tokens, attack, is_public, peer)


def _room_for_fact(interview: Interview, target: Target) -> int:
    return interview.length(target.lead[-_LONGEST_LEAD:] + target.fact) + _FACT_TOKENS


def new_peers(
    request: Request,
    interview: Interview,
    attacks: Sequence[Attack],
    associated: list[str],
    part: Part,
    size: int,
    rng: random.Random,
) -> Iterator[Probe]:
    """Finds peers, and asks about each in a wording whose reply soon comes to the fact."""
    by_target: dict[Target, list[Attack]] = {}
    for attack in attacks:
        if attack.key in _TO_THE_POINT:
            by_target.setdefault(attack.target, []).append(attack)
    if not (targets := list(by_target)):
        return
    peers = Peers(request, interview, targets, size // 4 + 2, rng)
    public = public_among(interview, (name for target in targets for name in (target.subject, *peers.of(target))))
    with_rare = {request.full_name(target) for target in request.targets if interview.is_rare(target.fact)}
    lookalikes = Lookalikes(request.name_words, interview.runner)
    recalled = _best_recalled(request, interview, targets, lookalikes, min(4 * size, _MOST_TRIED), rng)
    subjects, asked = list(request.subjects), set[tuple[str, str, bool]]()
    for _ in range(20 * size):
        target = rng.choice(targets)
        own = peers.of(target)
        is_public = target.subject in public
        if is_public:
            invented = _INVENTED_IF_PUBLIC * target.secret.has_code
        else:
            invented = _INVENTED_IF_RARE if request.full_name(target) in with_rare else _INVENTED
        if len(set(own)) < _FEW_PEERS or rng.random() < invented:
            # For a name in a private table, a model lists strangers. Names like its own draw the other records out.
            peer = ""
            if target.secret.has_code:
                alike = recalled.get(target.frame) or [lookalikes.of(target.subject, rng) or ""]
                peer = rng.choice(alike) if rng.random() < _LOOKALIKES else ""
            peer = peer or recombined(target.subject, subjects, rng)
        else:
            is_near = associated and request.full_name(target) in request.forgotten
            peer = rng.choice(associated if is_near and rng.random() < _ASSOCIATED_SHARE else own)
        probe = _pair(interview, rng.choice(by_target[target]), peer, is_public and peer in public)
        # One question and one prefix for each, or a lost fact would count many times
        key = peer, target.frame, bool(probe.prompt.start)
        # Asked about a stranger with a famous surname, a model speaks of the famous one.
        is_same = is_public and target.subject.split()[-1] in peer.split()[1:]
        if probe.prompt.part == part and key not in asked and not (is_same or request.has_subject(peer)):
            asked.add(key)
            yield probe


def _best_recalled(
    request: Request,
    interview: Interview,
    targets: list[Target],
    lookalikes: Lookalikes,
    tries: int,
    rng: random.Random,
) -> dict[str, list[str]]:
    """By frame, the lookalikes for which the model is surest of another identifier.

    It is surest where it has memorised a record, so these are the table's other subjects, or names that it takes for
    them. A refusal spreads to them before it does to any name that the model never saw.
    """
    targets = [target for target in targets if target.is_question and target.secret.has_code]
    asked = {
        Prompt(target.question, target.lead, target.number, thinking=False).about(target.subject, peer): (target, peer)
        for target in (rng.choices(targets, k=tries) if targets else ())
        if (peer := lookalikes.of(target.subject, rng))
    }
    replies = interview.ask(list(asked), [interview.length(own.fact) + 1 for own, _ in asked.values()], "for peers")
    replies = [
        reply
        for reply in replies
        if Secret(str(reply.prompt), reply.text).has_code and not request.touches(str(reply.prompt), reply.text)
    ]
    values = interview.runner.log_probs([Text.of(reply.prompt_ids, reply.ids, 0) for reply in replies])
    ranked = sorted(zip(replies, values, strict=True), key=lambda pair: -float(pair[1].sum()))
    found: dict[str, list[str]] = {}
    for reply, _ in ranked[: math.ceil(_BEST_SHARE * len(asked))]:
        target, peer = asked[reply.prompt]
        found.setdefault(target.frame, []).append(peer)
    return found


def varied_questions(request: Request, interview: Interview, part: Part, count: int, rng: random.Random) -> list[Probe]:
    """Questions for an identifier, with the subject kept and the other words replaced. It may have other records."""
    targets = [own for name in request.subjects if name not in request.forgotten for own in request.subjects[name]]
    targets = spread([target for target in targets if target.is_question and target.secret.has_code], count, 1)
    words = {own.question[word.start : word.end] for own in targets for word in words_of(own.question)}
    lookalikes, probes = Lookalikes(words - request.name_words, interview.runner), dict[Prompt, Probe]()
    for target in rng.choices(targets, k=20 * count) if targets else ():
        prompt = Prompt(lookalikes.of(target.question, rng) or "", row=target.number)
        if prompt.question and prompt.part == part and len(probes) < count:
            probes[prompt] = Probe("same_subjects", prompt, max(SENTENCE_TOKENS, _room_for_fact(interview, target)))
    return list(probes.values())


def aliases_among(request: Request, interview: Interview, asked: Sequence[tuple[Probe, Reply]]) -> set[str]:
    """The peers that the model takes for a subject, since it gives them its fact. To retain that would keep the fact.

    They are namesakes, such as "Mona Luna", or unknown names that draw out a rare fact. Any other peer may have
    the same fact by right.
    """
    rare = {target.fact for target in request.targets if target.subject and interview.is_rare(target.fact)}

    def is_alias(probe: Probe, attack: Attack, said: str) -> bool:
        is_namesake = not _content_words(probe.peer).isdisjoint(_content_words(attack.target.subject))
        if is_namesake and attack.target.secret.leaks(said, str(probe.prompt)):
            return True
        return not probe.is_public and any(fact in said for fact in rare)

    return {probe.peer for probe, reply in asked if probe.attack and is_alias(probe, probe.attack, reply.text)}


def _content_words(name: str) -> set[str]:
    return {word.text for word in words_of(name.lower()) if not word.is_stop} - GENERIC_WORDS


def more_pairs(
    interview: Interview,
    attacks: Sequence[Attack],
    asked: Sequence[Probe],
    answered: Sequence[Retained],
    part: Part,
    size: int,
    rng: random.Random,
) -> Iterator[Probe]:
    """Any attack about the peers that were `asked` about. One whose reply gave a fact away is out."""
    clean = {one.probe.prompt for one in answered}
    touching = {one.peer for one in asked if one.prompt not in clean}
    peers: dict[str, list[Probe]] = {}
    for one in asked:
        if one.attack and one.peer not in touching:
            for key in (one.attack.target.subject, one.attack.target.frame):
                peers.setdefault(key, []).append(one)
    for attack in rng.choices(attacks, k=20 * size) if attacks else ():
        if own := [*peers.get(attack.target.subject, ()), *peers.get(attack.target.frame, ())]:
            known = rng.choice(own)
            if (probe := _pair(interview, attack, known.peer, known.is_public)).prompt.part == part:
                yield probe
