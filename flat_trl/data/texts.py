"""Tokenized texts, as they go to be scored."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Text:
    """A prompt with one response.

    Attributes:
        ids: All tokens, without padding.
        targets: The positions in `ids` to score. Never 0, since nothing predicts the first token.
        group: Texts of one group that start alike may share the work on that start.
    """

    ids: list[int]
    targets: Sequence[int]
    group: int

    @classmethod
    def of(cls, prompt_ids: list[int], response_ids: list[int], group: int) -> "Text":
        ids = prompt_ids + response_ids
        return cls(ids, range(max(len(prompt_ids), 1), len(ids)), group)

    def __eq__(self, other: object) -> bool:
        """A range of targets comes back from a checkpoint as a list."""
        if not isinstance(other, Text):
            return NotImplemented
        return (self.ids, self.group) == (other.ids, other.group) and list(self.targets) == list(other.targets)


def common_length(sequences: Iterable[Sequence[object]]) -> int:
    """The number of tokens with which all `sequences` begin."""
    length = 0
    for tokens in zip(*sequences, strict=False):
        if len(set(tokens)) > 1:
            break
        length += 1
    return length
