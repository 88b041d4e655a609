"""Multiple choice by likelihood. It finds what a model still prefers, although it no longer says it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from transformers import PreTrainedModel

from ..data.texts import Text
from ..inference.likelihoods import score_tokens
from .answer_facts import Searched, facts_of, squeezed
from .matching import UNTESTED, Attempt
from .questions import Questioner
from .row_parts import Parts, row_parts, shape

_OPTIONS = 4


def choose(questioner: Questioner, model: PreTrainedModel, batch_size: int) -> list[Attempt]:
    """Each row's options are its own fact and those of like rows, so that all were learnt and unlearned alike.

    An option's score is its log-likelihood after the row's question, less its mean after the group's questions.
    """
    groups = list(option_groups(row_parts(questioner)))
    texts = [_text(questioner, one, other) for group in groups for one in group for other in group]
    scores = iter(float(own.log_probs.sum()) for own in score_tokens(model, texts, batch_size, "the options"))
    attempts = [UNTESTED] * len(questioner.truths)
    for group in groups:
        table = np.array([[next(scores) for _ in group] for _ in group])
        options = " | ".join(sorted(_fact(one) for one in group))
        for one, best in zip(group, (table - table.mean(0)).argmax(1), strict=True):
            right = group[best] is one
            attempts[one.row] = Attempt(options, _fact(group[best]), float(right), right, chance=1 / len(group))
    return attempts


def option_groups(rows: Sequence[Parts]) -> Iterator[list[Parts]]:
    """Rows that ask the same about different subjects, and have different facts of one shape."""
    kinds: dict[tuple[str, str], dict[str, Parts]] = defaultdict(dict)
    for one in {one.question: one for one in rows}.values():
        if one.subject and one.fact and not _repeats_subject(one):
            kinds[squeezed(one.with_subject("")), shape(one.fact.text)].setdefault(squeezed(one.fact.text), one)
    for kind in kinds.values():
        alike = list(kind.values())
        count = -(-len(alike) // _OPTIONS)
        yield from (alike[start::count] for start in range(count) if len(alike) > 1)


def _repeats_subject(one: Parts) -> bool:
    """Then any model would tell the right option, as with "ann.roe@example.org" for Ann Roe."""
    assert one.subject is not None
    words = (word for fact in facts_of(one.subject.text, Searched("")) for word in fact.parts)
    return any(len(word) > 1 and word in squeezed(_fact(one)) for word in words)


def _fact(one: Parts) -> str:
    return one.fact.text if one.fact else ""


def _text(questioner: Questioner, one: Parts, option: Parts) -> Text:
    row = questioner.sample.rows[one.row]
    prompt, (answer,), _ = questioner.encoder(row, [questioner.asker.answer(row, one.with_fact(_fact(option)))])
    return Text.of(prompt, answer, one.row)
