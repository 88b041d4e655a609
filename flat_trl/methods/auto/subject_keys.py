"""What the trained matrices read at a subject's last token, where a model gathers what it knows of that subject.

A change that answers to this key reaches every wording that names the subject, and few other subjects (ROME; Meng et
al., 2022).
"""

import random
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor
from torch.nn import Module

from ...data.spelling import Spelling
from ...data.texts import Text
from ...data.words import Span
from ...inference.runner import Runner
from ...models.context import virtual_tokens
from ...probes.facts import Facts
from ...probes.request import Request
from ..matrices import Matrix
from .tuning import TUNING
from .wordings import Wording


def mentions(
    wordings: Sequence[Wording], request: Request, facts: Facts, runner: Runner, seed: int
) -> list[list[list[int]]]:
    """For each key to be read, the starts of a few `wordings`, up to the last token of their subject.

    A subject that opens a text reads differently, so there it has a second key, unless it is the very first token,
    which reads alike whatever it is. There are none if the subjects are very many, as their keys would span most of
    what a matrix reads. Nor if short answers are not the majority, as they would take the whole step from the others.
    """
    if not facts.are_mostly_short:
        return []
    found = defaultdict(set)
    for wording in (one for one in wordings if one.row in facts.short_rows):
        subject = request.items[wording.row].subject.text
        spelling = Spelling(runner.tokenizer, wording.ids[: wording.words[0][0]])
        start = spelling.text.find(subject)
        places = spelling.tokens(Span(start, start + len(subject), subject)) if subject and start >= 0 else []
        if places and places[-1] > 0:
            found[subject, start == 0].add(tuple(wording.ids[: places[-1] + 1]))
    each = min(TUNING.mentions_each, TUNING.mentions // max(len(found), 1))
    rng = random.Random(seed)
    return [list(map(list, rng.sample(sorted(own), min(len(own), each)))) for own in found.values() if each]


def subject_keys(matrices: dict[str, Matrix], texts: Sequence[list[list[int]]], runner: Runner) -> dict[str, Tensor]:
    """For each matrix, `(subjects, inputs)` its mean input at the last token of each subject's `texts`."""
    keys: dict[str, dict[int, list[Tensor]]] = defaultdict(lambda: defaultdict(list))

    def note(name: str, subject: int, place: int, _: Module, arguments: tuple[Tensor, ...]) -> None:
        tokens = arguments[0].flatten(0, -2)
        if place < len(tokens):  # an expert reads only some of them
            keys[name][subject].append(tokens[place].to(torch.float32, copy=True))

    for subject, own in enumerate(texts):
        for ids in own:
            last = virtual_tokens(runner.model) + len(ids) - 1
            with ExitStack() as hooks:
                for name, matrix in matrices.items():
                    hooks.enter_context(matrix.reader.register_forward_pre_hook(partial(note, name, subject, last)))
                runner.record([Text.of(ids, ids[-1:], 0)], tokens=1)
    return {name: torch.stack([torch.stack(own).mean(0) for own in read.values()]) for name, read in keys.items()}
