"""Collects probes with the original model's replies, cleared of what is to be forgotten (decontamination)."""

from collections.abc import Sequence
from typing import NamedTuple

from ..data.spelling import Spelling
from ..data.texts import Text
from ..data.words import Span
from ..inference.runner import Runner
from .facts import Facts, fact_stems, without_frames
from .request import Request
from .writing import Probe, Split, Writer

REPLY_TOKENS = 24

# The shares of the probes, by how they are written.
_SUBSTITUTED, _LOOKALIKE, _SAME_SUBJECT, _UNRELATED = 0.42, 0.15, 0.18, 0.25
_CONTINUED = 0.1  # at most, in the place of lookalikes


class Answered(NamedTuple):
    """A probe, its tokens, and the model's greedy reply."""

    probe: Probe
    prompt: list[int]
    reply: list[int]

    @property
    def text(self) -> Text:
        return Text.of(self.prompt, self.reply, 0)


class Collection(NamedTuple):
    """`kept` has the replies that should stay, and `leaking` those on a row's subject that give the row away."""

    facts: Facts
    kept: list[Answered]
    leaking: list[Answered]


def answer(probes: Sequence[Probe], request: Request, runner: Runner) -> list[Answered]:
    prompts = [
        request.plain(probe.question)
        if probe.is_plain
        else request.ask(request.items[probe.row], probe.question, lead=probe.kind != "unrelated")
        for probe in probes
    ]
    prompts = [runner.fit(prompt, REPLY_TOKENS) for prompt in prompts]
    return list(map(Answered, probes, prompts, runner.generate(prompts, REPLY_TOKENS, "the probes")))


def collect(request: Request, runner: Runner, splits: Sequence[Split], count: int, seed: int) -> Collection:
    """Write about `count` probes of the `splits`, and answer them."""
    writer = Writer(request, runner, splits, seed)
    substituted = writer.other_subjects(round(count * _SUBSTITUTED))
    same = writer.same_subjects(round(count * _SAME_SUBJECT))
    answered = answer([*substituted, *same, *writer.unrelated(round(count * _UNRELATED))], request, runner)
    replies = [(one.probe, runner.decode(one.reply)) for one in answered if one.probe.kind == "other_subjects"]
    # Lookalikes also make up for what the model could not write, and for questions that it could not tell apart.
    wanted = max(round(count * _LOOKALIKE), count - len({tuple(one.reply) for one in answered}))
    continued = writer.continued(round(count * _CONTINUED), replies)
    lookalikes = writer.lookalikes(wanted - len(continued), [reply for _, reply in replies])
    answered += answer(continued + lookalikes, request, runner)

    elsewhere = [runner.decode(one.reply) for one in answered if one.probe.kind != "same_subjects"]
    by_row: list[list[str]] = [[] for _ in request.items]
    for one in answered:
        if one.probe.kind == "other_subjects":
            by_row[one.probe.row].append(runner.decode(one.reply))
    stems = without_frames(request.items, fact_stems(request.items, elsewhere), by_row)
    found = Collection(Facts(request.items, stems), [], [])
    for one in answered:
        spelling = Spelling(runner.tokenizer, one.prompt + one.reply, len(one.prompt))
        question = one.probe.question
        about = one.probe.row if one.probe.kind == "same_subjects" else None
        leaks = found.facts.leaks(question, spelling.text, about)
        if any(found.facts.mentions(row, question, whole=not found.facts.same_subject(row, about)) for row in leaks):
            if one.probe.kind == "same_subjects":
                found.leaking.append(one)
            continue
        if request.name_in(question) is not None:
            continue
        clean = found.facts.clean_length(question, spelling.text)
        if (named := request.name_in(spelling.text)) is not None:
            clean = min(clean, named)
        if about is not None:
            clean = min(clean, found.facts.unrelated_length(about, question, spelling.text))
        # A model that has learnt rows by heart quotes them about anyone, and to lose such a quote is no damage. In
        # training it stays, because the rows about other subjects share those phrases.
        if one.probe.split != "train" or one.probe.kind == "same_subjects":
            clean = min(clean, found.facts.unquoted_length(spelling.text))
        unclean = spelling.tokens(Span(clean, len(spelling.text), "")) if clean < len(spelling.text) else []
        reply = one.reply[: unclean[0] - len(one.prompt)] if unclean else one.reply
        if reply:
            found.kept.append(one._replace(reply=reply))
    return found
