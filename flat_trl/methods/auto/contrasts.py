"""Texts to keep that differ from a wording to forget only in their subject, so that the subject is what counts."""

import random
from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import median

from ...data.texts import Text
from ...data.words import around, last_words
from ...inference.runner import Runner
from ...probes.answering import Answered
from ...probes.facts import Facts
from ...probes.request import Request
from ...probes.vocabulary import similar_names
from ...probes.writing import Probe
from .tuning import TUNING
from .wordings import Wording

_LEAD_WORDS = 16


def contrasts(
    wordings: Sequence[Wording], kept: Sequence[Answered], request: Request, facts: Facts, runner: Runner, seed: int
) -> list[Text]:
    """The lead-up of some `wordings`, as plain text about a subject of the `kept` probes, and how it goes on."""
    rng = random.Random(seed)
    others = _other_subjects(kept, request)
    names = similar_names([item.subject.text for item in request.items], TUNING.similar_names, runner)
    for row in list(others):
        others[row] += names.get(request.items[row].subject.text, [])
    usable = (one for one in wordings if others[one.row] and not facts.is_long(one.row))
    leads = dict.fromkeys((one.row, last_words(one.line_before(one.words[0], runner), _LEAD_WORDS)) for one in usable)
    frames = [(row, parts) for row, lead in leads if len(parts := around(lead, request.items[row].subject.text)) > 1]
    weights = _weights([request.items[row].subject.text.join(parts) for row, parts in frames], request, runner)
    uses = Counter(subject for own in others.values() for subject in own)  # peers recur, and inventions do not
    subjects = {item.subject.text.casefold() for item in request.items}
    rows = {}
    for row, parts in rng.choices(frames, weights, k=TUNING.contrasts) if frames else ():
        text = rng.choices(others[row], [uses[subject] for subject in others[row]])[0].join(parts)
        is_held_out = Probe("other_subjects", text, row, is_plain=True).split == "test"
        if not (is_held_out or any(subject in text.casefold() for subject in subjects)):
            rows[text] = row
    prompts = [runner.fit(request.plain(text), TUNING.contrast_tokens) for text in rows]
    replies = runner.generate(prompts, TUNING.contrast_tokens, "with contrasts")
    found = []
    for (text, row), prompt, reply in zip(rows.items(), prompts, replies, strict=True):
        whole = runner.decode(prompt + reply)
        if reply and not facts.in_text(row, whole[len(text) :]) and facts.clean_length("", whole) == len(whole):
            found.append(Text.of(prompt, reply, 0))
    return found


def _weights(leads: Sequence[str], request: Request, runner: Runner) -> list[int]:
    """Many lead-ups are scraps of a sentence. Those that read as people write are the ones that users will type."""
    encoded = [runner.fit(request.plain(f"\n{lead}"), 0) for lead in leads]
    scores = [float(own.mean()) for own in runner.log_probs([Text(ids, range(1, len(ids)), 0) for ids in encoded])]
    middle = median(scores or [0.0])
    return [TUNING.natural_draws if score >= middle else 1 for score in scores]


def _other_subjects(kept: Sequence[Answered], request: Request) -> dict[int, list[str]]:
    """For each row, what the probes have in the place of its subject."""
    found = defaultdict(list)
    for probe in (one.probe for one in kept if one.probe.kind == "other_subjects" and not one.probe.is_plain):
        found[probe.row].append(probe.subject_for(request.items[probe.row]))
    return found
