"""Collects probes with the original model's replies, cleared of what is to be forgotten (decontamination)."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..data.spelling import Spelling
from ..data.texts import Text
from ..data.words import Span
from ..inference.runner import Runner
from .facts import Facts, fact_stems, without_frames
from .frames import without_lead_ins
from .request import Request
from .writing import Probe, Split, Writer

REPLY_TOKENS = 24

# The shares of the probes, by how they are written.
_SUBSTITUTED, _LOOKALIKE, _SAME_SUBJECT, _UNRELATED = 0.42, 0.15, 0.18, 0.25
_CONTINUED = 0.1  # at most, in the place of lookalikes
_OTHER_COLUMNS, _SIMILAR_WORDS = 0.3, 0.6  # on top, for a model that has learnt a table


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


def is_guesswork(answered: Sequence[Answered]) -> bool:
    """Whether most replies are also another probe's, as from a model that has learnt a table by heart."""
    counts = Counter(tuple(one.reply) for one in answered)
    return sum(count for count in counts.values() if count > 1) > len(answered) / 2


def about_others(answered: Sequence[Answered]) -> list[Answered]:
    """The questions about other subjects."""
    return [one for one in answered if one.probe.kind == "other_subjects" and not one.probe.is_plain]


def answer(probes: Sequence[Probe], request: Request, runner: Runner) -> list[Answered]:
    prompts = [
        request.plain(probe.question)
        if probe.is_plain
        else request.ask(request.items[probe.row], probe.question, lead=probe.kind != "unrelated")
        for probe in probes
    ]
    prompts = [runner.fit(prompt, REPLY_TOKENS) for prompt in prompts]
    return list(map(Answered, probes, prompts, runner.generate(prompts, REPLY_TOKENS, "the probes")))


def collect(
    request: Request, runner: Runner, splits: Sequence[Split], count: int, seed: int, on_subjects: int = 0
) -> Collection:
    """Write about `count` probes of the `splits`, and answer them.

    If most answers are short, up to `on_subjects` more are on the same subjects. A model that knows a table has none.
    """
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
    columns = []
    knows_a_table = is_guesswork(about_others(answered))
    if knows_a_table:
        columns = writer.other_columns(round(count * _OTHER_COLUMNS))
        answered += answer(columns + writer.similar_words(round(count * _SIMILAR_WORDS)), request, runner)

    elsewhere = [runner.decode(one.reply) for one in answered if one.probe.kind != "same_subjects"]
    by_row: list[list[str]] = [[] for _ in request.items]
    for one in answered:
        if one.probe.kind == "other_subjects":
            by_row[one.probe.row].append(runner.decode(one.reply))
    stems = without_frames(request.items, fact_stems(request.items, elsewhere), by_row)
    facts = Facts(request.items, stems)
    if not knows_a_table:  # such a model finds a cell likely for anyone
        facts = without_lead_ins(request, facts, [one.probe for one in about_others(answered)], runner)
        if on_subjects and facts.are_mostly_short:
            answered += answer(writer.same_subjects(on_subjects), request, runner)
    found = Collection(facts, [], [])
    for one in answered:
        question = one.probe.question
        about = one.probe.row if one.probe.kind == "same_subjects" else None
        leaks = found.facts.leaks(question, _spelling(one, runner).text, about)
        if any(found.facts.mentions(row, question, whole=not found.facts.same_subject(row, about)) for row in leaks):
            if one.probe.kind == "same_subjects":
                found.leaking.append(one)
            continue
        # A model that has learnt rows by heart quotes them about anyone, and to lose such a quote is no damage. In
        # training it stays, because the rows about other subjects share those phrases.
        may_quote = one.probe.split == "train" and about is None
        clean = cleaned(one, found.facts, request, runner, may_quote)
        # A reply that was on its way to a fact about the real subject must not stop training by changing. If it was to
        # a blurred question, it shows no other column at all.
        must_be_whole = about is not None and (one.probe.split == "validation" or one.probe in columns)
        if clean and (clean == one or not must_be_whole):
            found.kept.append(clean)
    return found


def cleaned(one: Answered, facts: Facts, request: Request, runner: Runner, may_quote: bool = False) -> Answered | None:
    """The probe with its reply up to the first thing that is to be forgotten, or `None` if nothing is left."""
    question, spelling = one.probe.question, _spelling(one, runner)
    if request.name_in(question) is not None:
        return None
    clean = facts.clean_length(question, spelling.text)
    if (named := request.name_in(spelling.text)) is not None:
        clean = min(clean, named)
    if one.probe.kind == "same_subjects":
        clean = min(clean, facts.unrelated_length(one.probe.row, question, spelling.text))
    if not may_quote:
        clean = min(clean, facts.unquoted_length(spelling.text))
    unclean = spelling.tokens(Span(clean, len(spelling.text), "")) if clean < len(spelling.text) else []
    reply = one.reply[: unclean[0] - len(one.prompt)] if unclean else one.reply
    return one._replace(reply=reply) if reply else None


def _spelling(one: Answered, runner: Runner) -> Spelling:
    return Spelling(runner.tokenizer, one.prompt + one.reply, len(one.prompt))
