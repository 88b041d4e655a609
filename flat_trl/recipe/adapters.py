"""Points a new LoRA adapter at the rows to forget.

A random `lora_A` reads every text alike, so whatever `lora_B` learns reaches them all. Here its rows become random
mixes of the forget rows' inputs, less what the anchors use. They then stay as they are, and `lora_B` alone learns.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..data.texts import Text
from .layers import Matrix, reshard

_LENGTH = 4.0  # of each row of lora_A


def aimed_rows(
    matrices: dict[str, Matrix],
    texts: Sequence[Text],
    read: Callable[[Text], None],
    avoided: dict[str, Tensor],
    seed: int,
) -> dict[str, Tensor]:
    """Each adapter's first half. `avoided` has the anchors' Z, and `read` runs the model over one text."""
    draws, mixes = torch.Generator().manual_seed(seed), dict[str, Tensor]()

    def note(name: str, reader: Any, arguments: tuple[Tensor, ...]) -> None:
        inputs = arguments[0].flatten(0, -2)[: len(text.ids)].float()  # any padding follows
        with torch.autocast(inputs.device.type, enabled=False):
            mix = torch.randn(reader.out_features, len(inputs), generator=draws).to(inputs) @ inputs
        mixes[name] = mix + mixes.get(name, 0)

    with ExitStack() as hooks:
        for name, matrix in matrices.items():
            hooks.enter_context(matrix.reader.register_forward_pre_hook(partial(note, name)))
        for text in texts:
            read(text)
    own = {name: mix - (mix @ avoided[name].T) @ avoided[name] for name, mix in mixes.items()}
    return {name: _LENGTH * torch.nn.functional.normalize(rows, dim=1) for name, rows in own.items()}


def set_rows(model: Any, matrices: dict[str, Matrix], rows: dict[str, Tensor]) -> None:
    reshard(model)
    for name, values in rows.items():
        _write(matrices[name].reader.weight, values)


@torch.no_grad()
def _write(weight: Any, values: Tensor) -> None:
    """Every process gives the same whole matrix, and keeps its own part."""
    if hasattr(weight, "to_local"):
        from torch.distributed.tensor import distribute_tensor

        weight.copy_(distribute_tensor(values.to(weight.dtype), weight.device_mesh, weight.placements))
    elif hasattr(weight, "ds_id") or hasattr(weight, "_hp_mapping"):
        from deepspeed import zero
        from deepspeed.utils import safe_set_full_fp32_param

        with zero.GatheredParameters(weight, modifier_rank=0):
            weight.copy_(values)
        safe_set_full_fp32_param(weight, values)  # the copy that DeepSpeed's optimizer steps
    else:
        weight.copy_(values)
