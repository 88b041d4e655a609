"""Reads a layer's output during a forward pass."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.nn import ModuleList
from transformers import PreTrainedModel

from ..errors import InputError


def decoder_layers(model: PreTrainedModel) -> ModuleList:
    depth = model.config.get_text_config().num_hidden_layers
    for module in model.get_decoder().modules():
        if isinstance(module, ModuleList) and len(module) == depth:
            return module
    raise InputError(f"The layers of this {type(model).__name__} cannot be found. Use a method that reads none.")


@contextmanager
def layer_outputs(model: PreTrainedModel, layer: int | None) -> Iterator[list[Tensor]]:
    """Inside, each pass adds the `(rows, width, hidden)` output of that `layer`, if one is named."""
    found: list[Tensor] = []

    def note(_: object, __: object, output: Any) -> None:
        found.append(output[0] if isinstance(output, tuple) else output)

    if layer is None:
        yield found
    else:
        with decoder_layers(model)[layer].register_forward_hook(note):
            yield found
