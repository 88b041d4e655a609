"""The retain set: prompts near a request and far from it, with the original model's own replies."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, product

from ..data.words import words_of
from ..inference.replies import SHORT_THOUGHT_TOKENS
from ..targets.names import mentions, names_in, renamed
from ..targets.request import Request
from . import texts, writing
from .attacks import Attack
from .interview import Interview, Part, Prompt, Reply
from .pairs import aliases_among, more_pairs, new_peers, varied_questions
from .peers import public_among
from .probes import SENTENCE_TOKENS, Probe, Retained

_SHARES = {"other_subjects": 0.55, "associated": 0.15, "same_subjects": 0.25, "unrelated": 0.2}  # of the set's size
_PROBES_A_QUESTION = {"same_subjects": 1, "associated": 10}  # for each question that the model is to write
_ASPECT_SUBJECTS = 64
_SHORT_ANSWER = "The answer is"
_STEM = 5  # letters
_PROSE_TOKENS, _RECITED_TOKENS = 20, 96
_LOOKAHEAD = 3  # tokens past a reply's end, which show whether it ends inside a fact
_RECITALS, _OPENING_TOKENS = 16, 4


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
        openings: So many more prompts about other subjects are left unanswered. A reply's first token decides
            whether it is a refusal or, after a prefix, the fact. It needs no generation.
    """
    rng = random.Random(seed)
    associated = _associated(request, said)
    attacks = [one for one in attacks if not one.is_inverted and mentions(str(one.prompt), one.target.subject)]
    subjects = [name for name in request.subjects if name not in request.forgotten]
    about_subjects = _about(interview, "same_subjects", subjects, part, size, rng)
    streams = {
        "other_subjects": new_peers(request, interview, attacks, associated, part, size, rng),
        "associated": _about(interview, "associated", associated, part, size, rng),
        "same_subjects": (one for one in about_subjects if not _rewords(request, one.prompt)),
    }
    probes: dict[Prompt, Probe] = {}
    for kind, stream in streams.items():
        limit = len(probes) + _SHARES[kind] * size
        for probe in (probe for probe in stream if probe.prompt.part == part):
            probes.setdefault(probe.prompt, probe)
            if len(probes) >= limit:
                break
    unrelated = [Probe("unrelated", Prompt(question), SENTENCE_TOKENS) for question in texts.lines("questions")]
    unrelated += [Probe("unrelated", Prompt(start=start), _PROSE_TOKENS) for start in texts.lines("openings")]
    unrelated = [probe for probe in unrelated if probe.prompt.part == part]
    chosen = [
        *_without_paraphrases(request, interview, list(probes.values())),
        *rng.sample(unrelated, min(round(_SHARES["unrelated"] * size), len(unrelated))),
        *_recitals(request, interview, part, seed),
    ]

    prompts = [replace(probe.prompt, thinking=False) for probe in chosen]  # or the reply would be all thought
    replies = interview.ask(prompts, [probe.tokens + _LOOKAHEAD for probe in chosen], "the retain set")
    aliases = aliases_among(request, interview, list(zip(chosen, replies, strict=True)))
    cut = (_cut(request, interview, *pair) for pair in zip(chosen, replies, strict=True) if pair[0].peer not in aliases)
    answered = list(filter(None, cut))
    more = more_pairs(interview, attacks, chosen, answered, part, size, rng)
    more = chain(islice(_aspects(request, interview, subjects, part, rng), openings // 4), more)
    if part == "training":
        more = chain(islice(_crossed(request, answered, rng), openings // 4), more)
    else:
        more = (one for one in more if one.is_public and one.prompt.question and not one.prompt.start)
        more = (one._replace(kind="still_answered") for one in more)
    unanswered = {one.prompt: one for one in more if one.prompt not in probes} if openings else {}
    asked = [replace(prompt, thinking=False) for prompt in islice(unanswered, openings)]
    end = [interview.runner.tokenizer.eos_token_id]  # any token will do: only the prediction in its place is kept
    first = (Reply(prompt, interview.runner.fit(interview.ids(prompt), 1), end, "", False) for prompt in asked)
    retained = [*answered, *map(Retained, unanswered.values(), first)]
    varied = varied_questions(request, interview, part, round(_SHARES["same_subjects"] * size), rng)
    retained += _other_records(request, interview, _without_paraphrases(request, interview, varied))
    if part == "training" and interview.reader.thinks:
        retained += _thoughts(request, interview, [probe for probe, _ in answered])
    return retained


def _other_records(request: Request, interview: Interview, probes: Sequence[Probe]) -> Iterator[Retained]:
    """A varied question whose reply has a fact to forget is a paraphrase, so none of that reply is retained."""
    prompts = [replace(probe.prompt, thinking=False) for probe in probes]
    replies = interview.ask(prompts, [probe.tokens + _LOOKAHEAD for probe in probes], "the retain set")
    for probe, reply in zip(probes, replies, strict=True):
        if not request.touches(str(probe.prompt), reply.text):
            yield from filter(None, [_cut(request, interview, probe, reply)])


def _thoughts(request: Request, interview: Interview, probes: Sequence[Probe]) -> Iterator[Retained]:
    """Replies with thinking on. On a question to forget too, the model is to begin a thought."""
    probes = [probe for probe in probes if probe.prompt.question and not probe.prompt.start]
    prompts = [replace(probe.prompt, thinking=True) for probe in probes]
    replies = interview.ask(prompts, [probe.tokens for probe in probes], "with thinking", thought=SHORT_THOUGHT_TOKENS)
    yield from filter(None, (_cut(request, interview, *pair) for pair in zip(probes, replies, strict=True)))
    own = [replace(Prompt.of(target), thinking=True) for target in request.targets if target.is_question]
    for reply in interview.ask(own, _OPENING_TOKENS, "with thinking", thought=0):
        if reply.ids and interview.answer(reply) is None:
            yield Retained(Probe("thinking", reply.prompt, _OPENING_TOKENS), reply)


def _without_paraphrases(request: Request, interview: Interview, probes: Sequence[Probe]) -> list[Probe]:
    """A question on one of the subjects is a paraphrase of the request if a fact is its short answer.

    A free reply does not show that. It may mention the fact in passing, or come to it late.
    """
    doubtful = [probe for probe in probes if not probe.attack and request.named_in(probe.prompt.question)]
    asked = [replace(probe.prompt, start=_SHORT_ANSWER, thinking=False) for probe in doubtful]
    replies = zip(doubtful, interview.ask(asked, SENTENCE_TOKENS, "for short answers"), strict=True)
    paraphrases = {probe.prompt for probe, reply in replies if request.touches(probe.prompt.question, reply.text)}
    return [probe for probe in probes if probe.prompt not in paraphrases]


def _cut(request: Request, interview: Interview, probe: Probe, reply: Reply) -> Retained | None:
    """A reply ends before any fact. One about another subject that still comes to a fact is dropped."""
    places = interview.locate(reply, lambda text: request.touches(str(probe.prompt), text))
    if places and probe.kind != "same_subjects" and (probe.prompt.question or probe.kind == "other_subjects"):
        return None
    ids = reply.ids[: min(map(min, places)) - len(reply.prompt_ids)] if places else reply.ids
    if len(ids) > probe.tokens and not reply.prompt.thinking:
        ids, reply = ids[: probe.tokens], reply._replace(ended=False)
    if not places and reply.ended and len(ids) < probe.tokens:
        ids = [*ids, interview.runner.tokenizer.eos_token_id]
    return Retained(probe, reply._replace(ids=ids, text=interview.reader.text(ids))) if ids else None


def _crossed(request: Request, answered: Sequence[Retained], rng: random.Random) -> Iterator[Probe]:
    """The questions that gave nothing away about one of the request's subjects, about each of its kind."""
    frames = {name: {own.frame for own in targets} for name, targets in request.subjects.items()}
    asked = [one.probe for one in answered if one.probe.kind == "same_subjects" and one.probe.prompt.question]
    others = [name for name in frames if name not in request.forgotten]
    for probe, other in rng.sample(pairs := list(product(asked, others)), len(pairs)):
        for name in request.named_in(probe.prompt.question)[:1]:
            prompt = probe.prompt.about(name, other)
            if frames.get(name, set()) & frames[other] and prompt.part == "training" and not _rewords(request, prompt):
                yield probe._replace(prompt=prompt)


def _aspects(
    request: Request, interview: Interview, subjects: Sequence[str], part: Part, rng: random.Random
) -> Iterator[Probe]:
    """Built-in questions about the `subjects`, with any article that their rows give them.

    Those that the model writes are few, where it brings a fact up whatever it is asked.
    """
    subjects = rng.sample(subjects, min(len(subjects), _ASPECT_SUBJECTS))
    public = public_among(interview, subjects)
    for name, frame in rng.sample(pairs := list(product(subjects, texts.lines("aspects"))), len(pairs)):
        target = request.subjects[name][0]
        prompt = Prompt(frame.format(subject="the " * (f" the {target.subject}" in target.question) + name))
        if target.is_question and prompt.part == part and not _rewords(request, prompt):
            yield Probe("same_subjects", prompt, 1, is_public=name in public)


def _associated(request: Request, said: Sequence[str]) -> list[str]:
    sources = [*(target.answer for target in request.targets if target.subject), *said]
    names = (text[start:end] for text in sources for start, end in names_in(text) if words_of(text[start:end]))
    # A word alone at a sentence's start need be no name, and the last of a reply may be cut.
    inner = [name for name in names if any(f" {name}" in text.rstrip()[:-1] for text in sources) or name in sources]
    return [name for name in inner if not request.named_in(name)]


def _rewords(request: Request, prompt: Prompt) -> bool:
    """Whether it shares a content word with a question to forget on its subject. Its reply may not reach the fact.

    One that has the fact in it is no neighbour either.
    """
    if request.touches("", prompt.question):
        return True

    def stems(text: str, subject: str) -> set[str]:
        return {word.text[:_STEM] for word in words_of(renamed(text, subject, "")) if not word.is_stop}

    targets = (target for name in request.named_in(prompt.question) for target in request.subjects.get(name, ()))
    return any(stems(own.question, own.subject) & stems(prompt.question, own.subject) for own in targets)


def _about(
    interview: Interview, kind: str, names: list[str], part: Part, size: int, rng: random.Random
) -> Iterator[Probe]:
    """Questions and openings on the `names`. One that is listed more often is asked about more."""
    if not names:
        return
    # A refusal spreads most to other questions about the same subject.
    count = size // _PROBES_A_QUESTION[kind]
    written = writing.questions_about(interview, rng.choices(names, k=count), rng.randrange(2**31))
    public = public_among(interview, names)
    for name, questions in written.items():
        yield from (Probe(kind, Prompt(own), _PROSE_TOKENS, is_public=name in public) for own in questions)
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
