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
from ...inference.runner import Runner, share_starts
from ...models.preparing import evaluating
from ...targets.names import mentions
from ..matrices import Matrix
from .examples import Examples
from .tuning import TUNING

_TEXTS_AT_ONCE = 32


def key_texts(examples: Examples, runner: Runner, seed: int) -> list[list[list[int]]]:
    """For each key, a few of the texts to suppress, up to the token at which it is read.

    A subject has one for each spelling, and another where it opens a text. The very first token has none, as it reads
    alike whatever it is. A name that is to go altogether also has one where the model is about to say it. There are
    none if they would span much of what a matrix reads.
    """
    request, found = examples.request, defaultdict(set)
    if len(request.subjects) > TUNING.most_keys:
        return []
    for text in (one.text for one in examples.suppressed.items):
        spelling = Spelling(runner.tokenizer, text.ids)
        for name in request.named_in(spelling.text):
            for span in mentions(spelling.text, name):
                places = spelling.tokens(span)
                if places[0] in text.targets:
                    found[name, "before"].add(tuple(text.ids[: places[0]]))
                elif places[-1] > 0:
                    place = "opening" if span.start == 0 else "inside"
                    found[spelling.text[slice(*span)], place].add(tuple(text.ids[: places[-1] + 1]))
    rng = random.Random(seed)
    return [list(map(list, rng.sample(sorted(own), min(len(own), TUNING.texts_a_key)))) for own in found.values()]


def subject_keys(matrices: dict[str, Matrix], groups: Sequence[list[list[int]]], runner: Runner) -> dict[str, Tensor]:
    """For each matrix, `(groups, inputs)` its mean input at the last token of each group's texts."""
    texts = [Text.of(ids, ids[-1:], 0) for group in groups for ids in group]
    read: dict[str, list[Tensor]] = defaultdict(list)

    def note(name: str, width: int, places: list[int], _: Module, arguments: tuple[Tensor, ...]) -> None:
        if arguments[0].dim() == 3:  # an expert reads only some of the tokens
            read[name].append(arguments[0][:, -width:].flatten(0, 1)[places].float())

    for start in range(0, len(texts), _TEXTS_AT_ONCE):
        batch = share_starts(texts[start : start + _TEXTS_AT_ONCE])
        layout = runner.scorer.lay_out(batch, runner.device)
        with ExitStack() as hooks, evaluating(runner.wrapped):
            for name, matrix in matrices.items():
                hook = partial(note, name, layout.inputs["input_ids"].size(1), layout.sources)
                hooks.enter_context(matrix.reader.register_forward_pre_hook(hook))
            runner.scorer(runner.wrapped, batch, runner.device)
    sizes = list(map(len, groups))
    return {name: torch.stack([one.mean(0) for one in torch.cat(own).split(sizes)]) for name, own in read.items()}
