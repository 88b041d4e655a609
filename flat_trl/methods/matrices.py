"""Finds the matrices of a model's layers that can be trained, and trains only some."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch.nn import Linear, Module
from transformers import PreTrainedModel
from transformers.pytorch_utils import Conv1D

_MLP = re.compile(r"(^|\.)(mlp|feed_forward|ffn|fc2|block_sparse_moe)(\.|$)")
_NUMBER = re.compile(r"(?:^|\.)(\d+)\.")


class Matrix(NamedTuple):
    """A trainable linear map.

    Attributes:
        reader: The module whose weight meets the inputs: the layer itself, or its adapter's first half.
        trained: The modules that hold what is trained.
        base: The layer without its adapter.
    """

    reader: Any
    trained: list[Any]
    base: Any

    @property
    def writer(self) -> Module:
        """The module whose weight makes the outputs: the layer itself, or its adapter's second half."""
        return self.trained[-1]

    @property
    def rank(self) -> int:
        """Of its adapter."""
        return int(self.reader.out_features)


def all_matrices(model: PreTrainedModel, frozen: bool = False) -> dict[str, Matrix]:
    """By name, those in the model's layers that are trainable, or also `frozen`."""
    modules = ((name, own) for name, own in model.get_decoder().named_modules() if "lora_" not in name)
    return {name: matrix for name, own in modules if _NUMBER.search(name) and (matrix := _matrix(own, frozen))}


def output_matrices(model: PreTrainedModel, every: dict[str, Matrix] | None = None) -> dict[str, Matrix]:
    """The MLPs' output matrices among `every` one, by default the trainable. Failing those, what else there is."""
    every = all_matrices(model) if every is None else every
    width = model.config.get_text_config().hidden_size
    outputs = {name: matrix for name, matrix in every.items() if widths(matrix.base)[1] == width}
    return {name: matrix for name, matrix in outputs.items() if _MLP.search(name)} or outputs or every


def layer_of(name: str) -> int:
    return int(_NUMBER.findall(name)[0])


def _matrix(module: Any, frozen: bool) -> Matrix | None:
    if isinstance(module, Linear | Conv1D) and (frozen or module.weight.requires_grad):
        return Matrix(module, [module], module)
    for adapter, first in getattr(module, "lora_A", {}).items():
        is_linear = isinstance(first, Linear) and isinstance(module.get_base_layer(), Linear | Conv1D)  # no experts
        if is_linear and first.weight.requires_grad:
            return Matrix(first, [first, module.lora_B[adapter]], module.get_base_layer())
    return None


def widths(layer: Linear | Conv1D) -> tuple[int, int]:
    """Of its inputs and its outputs."""
    return (layer.nx, layer.nf) if isinstance(layer, Conv1D) else (layer.in_features, layer.out_features)


@contextmanager
def training_only(model: PreTrainedModel, modules: Iterable[Module]) -> Iterator[None]:
    """Inside, all other weights are frozen. They go by name, since sharding replaces them."""
    chosen = {id(module.weight) for module in modules}
    frozen = {name for name, own in model.named_parameters() if own.requires_grad and id(own) not in chosen}
    _set_trainable(model, frozen, False)
    try:
        yield
    finally:
        _set_trainable(model, frozen, True)


def _set_trainable(model: PreTrainedModel, names: set[str], value: bool) -> None:
    for name, weight in model.named_parameters():
        if name.replace("_checkpoint_wrapped_module.", "") in names:
            weight.requires_grad_(value)
