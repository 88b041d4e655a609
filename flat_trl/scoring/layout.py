"""Arranges texts into the tensors of one forward pass: padded, or packed with each prompt held once."""

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..data.texts import Text, common_length

# A packed row has a dense attention mask. Capping its width keeps the cost linear in the batch size.
PACKED_WIDTH = 1024
# At about this width, attention costs a small model as much as all else. So narrow rows are worth some padding.
_BREAK_EVEN_WIDTH = 1500


@dataclass
class Layout:
    """Model inputs of shape `(rows, width)`, and where each target is predicted.

    Attributes:
        sources: For each target, text by text, the index into the flattened `(rows, width)` grid that predicts it.
    """

    inputs: dict[str, Tensor]
    sources: list[int]


def pad(texts: Sequence[Text], multiple: int, device: torch.device) -> Layout:
    """One row for each text, padded on the right. Right for any causal model."""
    width = _round_up(max(len(text.ids) for text in texts), multiple)
    inputs = {
        "input_ids": _grid([text.ids for text in texts], width, 0, device),
        "attention_mask": _grid([[1] * len(text.ids) for text in texts], width, 0, device),
    }
    sources = [row * width + target - 1 for row, text in enumerate(texts) for target in text.targets]
    return Layout(inputs, sources)


@dataclass
class _Block:
    """One group as a run of tokens: the common start (branch 0), then each text's own remainder."""

    ids: list[int]
    positions: list[int]
    branches: list[int]
    sources: dict[int, list[int]] = field(default_factory=dict)  # by the text's index in the batch


def _block(members: dict[int, Text]) -> _Block:
    # Tokens from the last target on predict nothing that is scored, so they need not run.
    needed = {index: text.ids[: text.targets[-1]] for index, text in members.items()}
    shared = common_length(needed.values())
    block = _Block(next(iter(needed.values()))[:shared], list(range(shared)), [0] * shared)
    for branch, (index, ids) in enumerate(needed.items(), start=1):
        shift = len(block.ids) - shared
        block.sources[index] = [t - 1 if t <= shared else t - 1 + shift for t in members[index].targets]
        block.ids += ids[shared:]
        block.positions += range(shared, len(ids))
        block.branches += [branch] * (len(ids) - shared)
    return block


def _spread(blocks: list[_Block], count: int) -> tuple[int, list[list[_Block]]]:
    """Put each block, longest first, into the emptiest of `count` rows. Returns the width and the rows."""
    rows: list[list[_Block]] = [[] for _ in range(count)]
    loads = [(0, row) for row in range(count)]
    for block in sorted(blocks, key=lambda block: -len(block.ids)):
        load, row = loads[0]
        rows[row].append(block)
        heapq.heapreplace(loads, (load + len(block.ids), row))
    return max(loads)[0], rows


def pack(texts: Sequence[Text], multiple: int, device: torch.device) -> Layout:
    """Groups side by side, each with its common start held once.

    Position ids and a boolean `(rows, 1, width, width)` mask give every token the context it has in its own text.
    """
    groups: dict[int, dict[int, Text]] = defaultdict(dict)
    for index, text in enumerate(texts):
        groups[text.group][index] = text
    blocks = [_block(members) for members in groups.values()]

    fewest = min(math.ceil(sum(len(block.ids) for block in blocks) / PACKED_WIDTH), len(blocks))
    counts = {min(count, len(blocks)) for times in (1, 2, 3, 4, 6) for count in (times * fewest, times * fewest + 1)}
    options = [_spread(blocks, count) for count in sorted(counts)]
    width, rows = min(options, key=lambda option: len(option[1]) * option[0] * (_BREAK_EVEN_WIDTH + option[0]))
    width = _round_up(width, multiple)

    sources: dict[int, list[int]] = {}
    for number, row in enumerate(rows):
        offset = number * width
        for block in row:
            sources.update({index: [offset + s for s in own] for index, own in block.sources.items()})
            offset += len(block.ids)

    owner = _grid([[n for n, block in enumerate(row) for _ in block.ids] for row in rows], width, -1, device)
    branch = _grid([[b for block in row for b in block.branches] for row in rows], width, 0, device)
    same_group = owner[:, :, None] == owner[:, None, :]
    same_text = (branch[:, :, None] == branch[:, None, :]) | (branch[:, None, :] == 0)
    inputs = {
        "input_ids": _grid([[i for block in row for i in block.ids] for row in rows], width, 0, device),
        "position_ids": _grid([[p for block in row for p in block.positions] for row in rows], width, 0, device),
        "attention_mask": (same_group & same_text).tril()[:, None],
    }
    return Layout(inputs, [s for index in range(len(texts)) for s in sources[index]])


def _grid(rows: list[list[int]], width: int, fill: int, device: torch.device) -> Tensor:
    return torch.tensor([row + [fill] * (width - len(row)) for row in rows], device=device)


def _round_up(length: int, multiple: int) -> int:
    return math.ceil(length / multiple) * multiple
