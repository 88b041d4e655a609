"""Scores tokens in place of a model's vocabulary projection, inside the model's own forward pass.

Being inside is what lets DDP, FSDP and ZeRO-3 gather the head's weights and reduce their gradients as usual.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from transformers import PreTrainedModel


@contextmanager
def replaced_head(model: PreTrainedModel, score: Callable[[Tensor], Tensor]) -> Iterator[None]:
    """While this is open, the `logits` that `model` returns are `score(hidden states)`."""
    head = model.get_output_embeddings()
    name = "_old_forward" if hasattr(head, "_old_forward") else "forward"  # inside a device map's wrapper
    own = vars(head).get(name)
    results: list[Tensor] = []

    def put_back(_: object, __: object, outputs: Any) -> None:
        outputs["logits"] = results.pop()  # as they left the head, before the model scaled or capped them

    setattr(head, name, score)
    hooks = [
        head.register_forward_hook(lambda _, __, result: results.append(result)),
        model.register_forward_hook(put_back, prepend=True),
    ]
    try:
        yield
    finally:
        for hook in hooks:
            hook.remove()
        if own is None:
            delattr(head, name)
        else:
            setattr(head, name, own)
