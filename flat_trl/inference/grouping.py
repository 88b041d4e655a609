"""Decides which texts are scored together, so that the start they have in common runs once."""

from collections import defaultdict
from collections.abc import Sequence

from ..data.texts import Text, common_length

# Attention over a group is quadratic, so long texts that share only a word or two are better apart.
_LEAST_SAVING = 0.05


def sharing_groups(texts: Sequence[Text]) -> list[list[int]]:
    """The indices of the texts' own groups, each split further where that leaves fewer tokens to run.

    TOFU's wrong answers are one sentence with a word changed, so they share far more than the question.
    """
    groups = defaultdict(list)
    for index, text in enumerate(texts):
        groups[text.group].append(index)
    return [part for group in groups.values() for part in _cheapest(texts, group)[1]]


def _cheapest(texts: Sequence[Text], group: list[int]) -> tuple[int, list[list[int]]]:
    """The tokens to run, and the parts of `group`: itself, or the branches after its common start."""
    shared = common_length(texts[index].ids for index in group)
    together = shared + sum(len(texts[index].ids) - shared for index in group)
    branches = defaultdict(list)
    for index in group:
        branches[tuple(texts[index].ids[shared : shared + 1])].append(index)
    if len(branches) > 1:
        options = [_cheapest(texts, branch) for branch in branches.values()]
        if (apart := sum(tokens for tokens, _ in options)) * (1 - _LEAST_SAVING) < together:
            return apart, [part for _, parts in options for part in parts]
    return together, [group]
