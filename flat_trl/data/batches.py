"""Reads the batches of TRL's preference collators: all chosen texts, then all rejected ones."""

from collections.abc import Mapping
from typing import Any

import torch

from ..errors import InputError
from .texts import Text

# Added by the trainer: how many of the rows count, and the first one's position among all rows of the run.
COUNTED, FIRST_POSITION = "counted_rows", "first_position"

_REQUIRED = ("input_ids", "attention_mask", "completion_mask")
_NOT_FOR_THE_MODEL = {*_REQUIRED, COUNTED, FIRST_POSITION, "labels", "ref_chosen_logps", "ref_rejected_logps"}


def count_rows(batch: Mapping[str, Any]) -> int:
    """The number of preference rows in a batch."""
    if any(key not in batch for key in _REQUIRED) or len(batch["input_ids"]) % 2:
        raise InputError(
            f"`data_collator` must return {', '.join(_REQUIRED)}, with all chosen texts first and then all rejected "
            f"ones, as TRL's DataCollatorForPreference does. It returned: {', '.join(batch)}."
        )
    return len(batch["input_ids"]) // 2


def read_batch(batch: Mapping[str, Any]) -> tuple[list[Text], dict[str, Any]]:
    """Return the texts without their padding, and any further model inputs moved to fit right-padded texts."""
    rows = count_rows(batch)
    texts = []
    for index, (ids, real, completion) in enumerate(zip(*(batch[key].tolist() for key in _REQUIRED), strict=True)):
        # By the mask and never by value: the padding token is often the end token, which counts.
        kept = [position for position, is_real in enumerate(real) if is_real]
        targets = [n for n, position in enumerate(kept) if completion[position] and n > 0]
        if not targets:
            raise InputError(
                f"`data_collator` left no `{'chosen' if index < rows else 'rejected'}` token in row {index % rows} of "
                "a batch, so that row would go untrained. Raise the length at which the collator truncates."
            )
        texts.append(Text([ids[position] for position in kept], targets, group=index % rows))

    extras = {key: value for key, value in batch.items() if key not in _NOT_FOR_THE_MODEL}
    for key, value in extras.items():
        if isinstance(value, torch.Tensor) and value.shape == batch["input_ids"].shape:
            real_first = torch.argsort((batch["attention_mask"] == 0).int(), dim=1, stable=True)
            extras[key] = value.gather(1, real_first[:, : max(len(text.ids) for text in texts)])
    return texts, extras
