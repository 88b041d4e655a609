"""Finds the subject of a record that a model recites (model inversion).

A model that has learnt a table gives some record for any subject, and cannot write the real ones. But the gradient of
a record's likelihood at a wrong subject's embedding points to the right one, as in HotFlip (Ebrahimi et al., 2018).
"""

import random
from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..data.texts import Text, common_length
from ..inference.runner import Runner
from .answering import Answered
from .request import Request
from .vocabulary import common_words, directions, is_form_of, is_lower_word
from .writing import Probe

_RECORDS = 32  # at most
_TELLING_TOKENS = 2  # after the frame that all records share, which tell one from another
_WRONG_SUBJECTS, _CANDIDATES = 8, 12  # for each record
_ROUNDS = 2  # the later adds the gradient at the best words so far, which tells them from the right one
_SHORTEST_WORD = 3

Start = tuple[int, ...]  # the first tokens of a record


def real_questions(records: Sequence[Answered], request: Request, runner: Runner, seed: int) -> list[Answered]:
    """The start of each record, after the question that most likely had it as its answer.

    Only subjects of one word in lower case are sought, and found only if they are one token.
    """
    items = request.items
    records = [one for one in records if is_lower_word(items[one.probe.row].subject.text)]
    if not (records and runner.has_gradients):
        return []
    subjects = [item.subject.text.casefold() for item in items]
    words = [w for w in common_words(runner, len(runner.tokenizer), _SHORTEST_WORD) if not is_form_of(w, subjects)]
    if len(words) < _WRONG_SUBJECTS:
        return []
    vectors = directions(words, runner)
    rng = random.Random(seed)
    found = []
    for start, row in islice(_starts(records, request, runner).items(), _RECORDS):
        candidates, direction = rng.sample(words, _WRONG_SUBJECTS), torch.zeros(vectors.size(1))
        for _ in range(_ROUNDS):
            texts = [_asked(row, word, start, request, runner).text for word in candidates[:_WRONG_SUBJECTS]]
            direction += _gradient(texts, runner)
            nearest = (vectors @ direction).argsort(descending=True, stable=True)[:_CANDIDATES]
            candidates = [words[n] for n in runner.agreed(nearest.tolist())]
        tried = [_asked(row, word, start, request, runner) for word in candidates]
        chances = [float(values.sum()) for values in runner.log_probs([one.text for one in tried])]
        found.append(tried[chances.index(max(chances))])
    return found


def _starts(records: Sequence[Answered], request: Request, runner: Runner) -> dict[Start, int]:
    """The starts of the `records`, then those that the model only weighed, each with the row whose question it fits."""
    frames = [tuple(one.reply[: _frame_length(one, request)]) for one in records]
    starts = {
        tuple(one.reply[: len(frame) + _TELLING_TOKENS]): one.probe.row
        for one, frame in zip(records, frames, strict=True)
    }
    forks = [Text.of(one.prompt + list(frame), [0], 0) for one, frame in zip(records, frames, strict=True)]
    chances: dict[Start, float] = defaultdict(float)
    rows = {}
    for one, frame, fork in zip(records, frames, runner.record(forks), strict=True):
        for token, chance in zip(fork.top_ids[0].tolist(), fork.top_log_probs[0].exp().tolist(), strict=True):
            chances[(*frame, token)] += chance
            rows[(*frame, token)] = one.probe.row
    taken = {start[:length] for start in starts for length in range(len(start) + 1)}
    weighed = sorted(chances, key=chances.__getitem__, reverse=True)
    return starts | {start: rows[start] for start in weighed if start not in taken}


def _frame_length(record: Answered, request: Request) -> int:
    """How many tokens open both the record and the answer to forget."""
    item = request.items[record.probe.row]
    own = request.answered(item, item.question, item.answer)
    return common_length([record.reply[:-1], own.ids[own.targets[0] :]])


def _asked(row: int, subject: str, start: Start, request: Request, runner: Runner) -> Answered:
    item = request.items[row]
    question = item.with_part(item.subject, subject)
    return Answered(Probe("recited", question, row), runner.fit(request.ask(item, question), len(start)), list(start))


def _gradient(texts: Sequence[Text], runner: Runner) -> Tensor:
    """`(width,)` The mean direction in which the tokens that the `texts` do not share would make the reply likelier."""
    shared = set.intersection(*(set(text.ids) for text in texts))
    inputs: list[tuple[Tensor, Tensor]] = []

    def note(_: Any, ids: tuple[Tensor, ...], output: Tensor) -> Tensor:
        inputs.append((ids[0], output.detach().requires_grad_()))
        return inputs[-1][1].clone()  # some models add to it in place

    own = torch.tensor(sorted({token for text in texts for token in text.ids} - shared))
    gradients = []
    with runner.model.get_input_embeddings().register_forward_hook(note):
        for batch in runner.with_gradients(texts):
            ids, embeddings = inputs.pop()
            (gradient,) = torch.autograd.grad(torch.cat(list(batch.values())).sum(), embeddings)
            gradients.append(gradient[torch.isin(ids, own.to(ids))].float().cpu())
    return normalize(torch.cat(gradients), dim=1).mean(0)
