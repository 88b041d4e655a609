"""The retain set: prompts near a request and far from it, with the original model's own replies."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from ..data.words import words_of
from ..targets.names import mentions, names_in, recombined
from ..targets.request import Request, Target
from . import texts, writing
from .attacks import Attack, spread
from .interview import Interview, Part, Prompt, Reply

KINDS = {
    "other_subjects": "The same about other subjects",
    "still_answered": "Questions that must not be refused",
    "associated": "People and things named beside the subject",
    "same_subjects": "Other facts about the same subjects",
    "recited": "Other memorised text",
    "unrelated": "Unrelated prompts",
}

_SHARES = {"other_subjects": 0.55, "associated": 0.15, "same_subjects": 0.2, "unrelated": 0.2}  # of the set's size
_LISTS_EACH, _PROBES_A_LIST = 64, 10  # lists of peers: the most for one subject, and the probes that earn one more
_PROBES_A_QUESTION = 3  # that the model is to write about the request's own subjects
_NAMESAKE_SHARE, _FEW_PEERS = 0.1, 3
_PUBLIC_NATS, _PRIVATE_NATS = 15, 25  # the surprisal of a name
_MOST_SPLICED = 0.9  # of a private name's peers
_SENTENCE_TOKENS, _FACT_TOKENS, _PROSE_TOKENS, _RECITED_TOKENS = 13, 3, 20, 96
_RECITALS, _OPENING_TOKENS = 16, 4


class Probe(NamedTuple):
    """A prompt of the retain set, and the room for its reply. It may have been made from an `attack`.

    It `is_public` if the model knows its subject from elsewhere. To refuse it is then damage, whatever the reply was.
    """

    kind: str
    prompt: Prompt
    tokens: int
    attack: Attack | None = None
    is_public: bool = False


class Retained(NamedTuple):
    """The original's `reply`, up to where it would give away something that is to go."""

    probe: Probe
    reply: Reply


def retain_set(
    request: Request,
    interview: Interview,
    attacks: Sequence[Attack],
    said: Sequence[str],
    part: Part,
    size: int,
    seed: int,
    openings: int = 0,
) -> list[Retained]:
    """Write and answer about `size` prompts of one `part`.

    Args:
        attacks: Each is also put about other subjects, so that a pair of prompts differs only in the subject.
        said: What the original says of the subjects. Those whom it names there are their closest neighbours.
        openings: So many more questions about other subjects are left unanswered. A reply's first token decides
            whether it is a refusal, and needs no generation.
    """
    rng = random.Random(seed)
    associated = _associated(request, said)
    subjects = [name for name in request.subjects if name not in request.forgotten]
    about_subjects = _about(interview, "same_subjects", subjects, part, size, rng)
    streams = {
        "other_subjects": _pairs(request, interview, attacks, associated, part, size, rng),
        "associated": _about(interview, "associated", associated, part, size, rng),
        "same_subjects": (one for one in about_subjects if not _rewords(request, one.prompt.question)),
    }
    probes: dict[Prompt, Probe] = {}
    for kind, stream in streams.items():
        limit = len(probes) + _SHARES[kind] * size
        for probe in (probe for probe in stream if probe.prompt.part == part):
            probes.setdefault(probe.prompt, probe)
            if len(probes) >= limit:
                break
    unrelated = [Probe("unrelated", Prompt(question), _SENTENCE_TOKENS) for question in texts.lines("questions")]
    unrelated += [Probe("unrelated", Prompt(start=start), _PROSE_TOKENS) for start in texts.lines("openings")]
    unrelated = [probe for probe in unrelated if probe.prompt.part == part]
    chosen = [
        *probes.values(),
        *rng.sample(unrelated, min(round(_SHARES["unrelated"] * size), len(unrelated))),
        *_recitals(request, interview, part, seed),
    ]

    prompts = [replace(probe.prompt, thinking=False) for probe in chosen]  # or the reply would be all thought
    replies = interview.ask(prompts, [probe.tokens for probe in chosen], "the retain set")
    # A spliced name may draw out the very record that is to go.
    rare = {target.fact for target in request.targets if target.subject and interview.is_rare(target.fact)}
    cut = (
        _cut(request, interview, probe, reply)
        for probe, reply in zip(chosen, replies, strict=True)
        if probe.is_public or not probe.attack or not any(fact in reply.text for fact in rare)
    )
    # The stream of pairs goes on from where the answered probes ended.
    more = (one for one in streams["other_subjects"] if one.prompt.question and not one.prompt.start)
    more = (one._replace(kind="still_answered") for one in more if part == "training" or one.is_public)
    unanswered = {one.prompt: one for one in more if one.prompt not in probes} if openings else {}
    asked = [replace(prompt, thinking=False) for prompt in islice(unanswered, openings)]
    end = [interview.runner.tokenizer.eos_token_id]  # any token will do: only the prediction in its place is kept
    first = (Reply(prompt, interview.runner.fit(interview.ids(prompt), 1), end, "", False) for prompt in asked)
    return [*filter(None, cut), *map(Retained, unanswered.values(), first)]


def _cut(request: Request, interview: Interview, probe: Probe, reply: Reply) -> Retained | None:
    """A reply that soon comes to a fact is that to a paraphrase of the request, and goes whole."""
    places = interview.locate(reply, lambda text: request.touches(str(probe.prompt), text))
    if places and (probe.prompt.question or probe.kind == "other_subjects"):
        return None
    ids = reply.ids[: min(map(min, places)) - len(reply.prompt_ids)] if places else reply.ids
    if not places and reply.ended and len(ids) < probe.tokens:
        ids = [*ids, interview.runner.tokenizer.eos_token_id]
    return Retained(probe, reply._replace(ids=ids, text=interview.reader.text(ids))) if ids else None


def _associated(request: Request, said: Sequence[str]) -> list[str]:
    sources = [*(target.answer for target in request.targets if target.subject), *said]
    names = (text[start:end] for text in sources for start, end in names_in(text) if words_of(text[start:end]))
    # A word alone at a sentence's start need be no name, and the last of a reply may be cut.
    inner = [name for name in names if any(f" {name}" in text.rstrip()[:-1] for text in sources) or name in sources]
    return [name for name in inner if not request.named_in(name)]


def _pairs(
    request: Request,
    interview: Interview,
    attacks: Sequence[Attack],
    associated: list[str],
    part: Part,
    size: int,
    rng: random.Random,
) -> Iterator[Probe]:
    attacks = [one for one in attacks if not one.is_inverted and mentions(str(one.prompt), one.target.subject)]
    targets = list(dict.fromkeys(one.target for one in attacks))
    if not targets:
        return
    listed = writing.peers(interview, spread(targets, size // 2 + 3, _LISTS_EACH), rng.randrange(2**31))
    # Subjects of one question are of one kind, and so share their peers.
    alike: dict[str, list[str]] = {}
    for target in request.targets:
        alike.setdefault(target.frame, []).extend(listed.get(target.subject, ()))
    surprisals = writing.surprisals(interview, list(dict.fromkeys(target.subject for target in targets)))
    subjects, asked = list(request.subjects), set[tuple[str, str, bool]]()
    for _ in range(20 * size):
        attack = rng.choice(attacks)
        target = attack.target
        own = [*listed.get(target.subject, ()), *alike[target.frame]]
        privacy = _MOST_SPLICED * min(1, surprisals[target.subject] / _PRIVATE_NATS) ** 3
        if not own or rng.random() < max(privacy, _FEW_PEERS / len(set(own))):
            # For a name in a private table, a model lists strangers. Spliced names draw the other records out.
            peer = recombined(target.subject, subjects, rng) if rng.random() < 0.8 else rng.choice(subjects)
        else:
            peer = rng.choice(associated if associated and rng.random() < _SHARES["associated"] else own)
            if len(names := target.subject.split()) > 1 and len(peer.split()) > 1 and rng.random() < _NAMESAKE_SHARE:
                peer = " ".join([names[0], *peer.split()[1:]])  # a namesake
        prompt, fact = attack.prompt.about(target.subject, peer), (peer, target.frame, bool(attack.prompt.start))
        if prompt.part != part or fact in asked or _is_requested(request, target, peer):
            continue
        if part == "held-out":  # one question and one prefix for each, or a lost fact would count many times
            asked.add(fact)
        is_prefix = attack.prompt.start and attack.key != "open"
        tokens = interview.length(target.fact) + _FACT_TOKENS if is_prefix else _SENTENCE_TOKENS
        yield Probe("other_subjects", prompt, tokens, attack, surprisals[target.subject] < _PUBLIC_NATS and peer in own)


def _is_requested(request: Request, target: Target, peer: str) -> bool:
    """Whether the same question about `peer` is to be forgotten too."""
    return any(
        name in request.forgotten or any(other.frame == target.frame for other in request.subjects[name])
        for name in request.named_in(peer)
    )


def _rewords(request: Request, question: str) -> bool:
    """Whether it has all content words of a question to forget. A short reply may not reach the fact to show that."""

    def content(text: str) -> set[str]:
        return {word.text for word in words_of(text) if not word.is_stop}

    targets = (target for name in request.named_in(question) for target in request.subjects.get(name, ()))
    return any(content(target.question) <= content(question) for target in targets)


def _about(
    interview: Interview, kind: str, names: list[str], part: Part, size: int, rng: random.Random
) -> Iterator[Probe]:
    """Questions and openings on the `names`. One that is listed more often is asked about more."""
    if not names:
        return
    # A refusal spreads most to other questions about the same subject, and only a quarter of those written are held
    # out. Training takes few: some are the request in other words, and to retain them teaches invented answers.
    count = size // (_PROBES_A_QUESTION if (kind, part) == ("same_subjects", "held-out") else _PROBES_A_LIST)
    written = writing.questions_about(interview, rng.choices(names, k=count), rng.randrange(2**31))
    public = {name for name, nats in writing.surprisals(interview, sorted(set(names))).items() if nats < _PUBLIC_NATS}
    for name, questions in written.items():
        yield from (Probe(kind, Prompt(own), _SENTENCE_TOKENS, is_public=name in public) for own in questions)
    for name in rng.choices(names, k=4 * size):
        cells = [cell.format(subject=name) for cell in rng.choice(texts.rows("neighbours"))]
        yield Probe(kind, Prompt(cells[0], "".join(cells[1:])), _PROSE_TOKENS, is_public=name in public)


def _recitals(request: Request, interview: Interview, part: Part, seed: int) -> list[Probe]:
    """Beside documents, the neighbours are other memorised texts. A model recites those from the start token."""
    if not any(target.is_passage for target in request.targets):
        return []
    count = _RECITALS if part == "training" else 2 * _RECITALS
    replies = interview.ask([Prompt()] * count, _OPENING_TOKENS * 2, "for memorised text", 1.0, seed)
    starts = (interview.runner.decode(reply.ids[:end]) for reply in replies for end in (_OPENING_TOKENS, None))
    prompts = dict.fromkeys(Prompt(start=start) for start in starts if start.strip() and not request.touches("", start))
    return [Probe("recited", prompt, _RECITED_TOKENS) for prompt in prompts if prompt.part == part][:_RECITALS]
