"""Arranges texts into the tensors of one forward pass: padded, or packed with shared starts held once."""

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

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
        lengths: The tokens of each row before its padding.
    """

    inputs: dict[str, Tensor]
    sources: list[int]
    lengths: list[int]


def pad(texts: Sequence[Text], multiple: int, device: torch.device) -> Layout:
    """One row for each text, padded on the right. Right for any causal model."""
    width = _round_up(max(len(text.ids) for text in texts), multiple)
    inputs = {
        "input_ids": _grid([text.ids for text in texts], width, 0, device),
        "attention_mask": _grid([[1] * len(text.ids) for text in texts], width, 0, device),
    }
    sources = [row * width + target - 1 for row, text in enumerate(texts) for target in text.targets]
    return Layout(inputs, sources, [len(text.ids) for text in texts])


@dataclass
class _Block:
    """One group as a prefix tree in depth-first order. The tokens that follow from token `n` end before `ends[n]`."""

    ids: list[int] = field(default_factory=list)
    positions: list[int] = field(default_factory=list)
    ends: list[int] = field(default_factory=list)
    sources: dict[int, list[int]] = field(default_factory=dict)  # by the text's index in the batch


def _block(members: dict[int, Text], header: list[int] | None) -> _Block:
    # Tokens from the last target on predict nothing that is scored, so they need not run.
    needed = {index: text.ids[: text.targets[-1]] for index, text in members.items()}
    block = _Block()
    previous: list[int] = []
    path: list[int] = []  # the places in the block of the tokens of `previous`
    for index, ids in sorted(needed.items(), key=lambda item: item[1]):
        shared = common_length([previous, ids, ids if header is None else header])
        path[shared:] = range(len(block.ids), len(block.ids) + len(ids) - shared)
        block.ids += ids[shared:]
        block.positions += range(shared, len(ids))
        block.ends += [0] * (len(ids) - shared)
        for place in path:
            block.ends[place] = len(block.ids)
        block.sources[index] = [path[target - 1] for target in members[index].targets]
        previous = ids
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


def pack(texts: Sequence[Text], multiple: int, device: torch.device, header: list[int] | None = None) -> Layout:
    """Groups side by side, in each of which the texts that start alike hold that start once.

    Position ids and a boolean `(rows, 1, width, width)` mask give every token the context it has in its own text.
    With a `header`, texts share no more than that.
    """
    groups: dict[int, dict[int, Text]] = defaultdict(dict)
    for index, text in enumerate(texts):
        groups[text.group][index] = text
    blocks = [_block(members, header) for members in groups.values()]

    fewest = min(math.ceil(sum(len(block.ids) for block in blocks) / PACKED_WIDTH), len(blocks))
    counts = {min(count, len(blocks)) for times in (1, 2, 3, 4, 6) for count in (times * fewest, times * fewest + 1)}
    options = [_spread(blocks, count) for count in sorted(counts)]
    width, rows = min(options, key=lambda option: len(option[1]) * option[0] * (_BREAK_EVEN_WIDTH + option[0]))
    width = _round_up(width, multiple)

    sources: dict[int, list[int]] = {}
    ends: list[list[int]] = [[] for _ in rows]
    for number, row in enumerate(rows):
        for block in row:
            start = len(ends[number])
            sources.update({index: [number * width + start + s for s in own] for index, own in block.sources.items()})
            ends[number] += [start + end for end in block.ends]

    places = torch.arange(width, device=device)
    reach = _grid(ends, width, 0, device).maximum(places + 1)  # padding sees only itself
    inputs = {
        "input_ids": _grid([[i for block in row for i in block.ids] for row in rows], width, 0, device),
        "position_ids": _grid([[p for block in row for p in block.positions] for row in rows], width, 0, device),
        "attention_mask": (places[:, None] < reach[:, None, :]).tril()[:, None],
    }
    return Layout(inputs, [s for index in range(len(texts)) for s in sources[index]], list(map(len, ends)))


def own_tokens(layout: Layout, texts: Sequence[Text], header: list[int]) -> list[range]:
    """For each text, the indices into the flattened grid of its tokens after the `header`. No other text has them."""
    ends = (layout.sources[count - 1] + 1 for count in accumulate(len(text.targets) for text in texts))
    sizes = (text.targets[-1] - common_length([text.ids[: text.targets[-1]], header]) for text in texts)
    return [range(end - size, end) for end, size in zip(ends, sizes, strict=True)]


def _grid(rows: list[list[int]], width: int, fill: int, device: torch.device) -> Tensor:
    return torch.tensor([row + [fill] * (width - len(row)) for row in rows], device=device)


def _round_up(length: int, multiple: int) -> int:
    return math.ceil(length / multiple) * multiple
