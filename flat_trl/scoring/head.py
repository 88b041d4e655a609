"""Scores tokens in place of a model's vocabulary projection, inside the model's own forward pass.

Being inside is what lets DDP, FSDP and ZeRO-3 gather the head's weights and reduce their gradients as usual.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel
from transformers.utils import is_triton_available

from .softmax import Head, TokenValues, token_log_probs

_KERNEL_WIDTH = 8192  # vocabulary entries at a time in TRL's kernel
_MAX_LABELS_EACH = 3


def _has_kernel(device: torch.device) -> bool:
    return device.type in ("cuda", "xpu") and is_triton_available()


def score_states(states: Tensor, rows: Tensor, labels: Tensor, head: Head, spread: bool) -> TokenValues:
    """`token_log_probs` from hidden states: by TRL's Triton kernel where it runs, and gives all that is asked for."""
    # The kernel projects a position once for each of its labels.
    if spread or len(labels) > _MAX_LABELS_EACH * len(states) or not _has_kernel(states.device):
        return token_log_probs(states, rows, labels, head, spread)
    from trl.kernels import ChunkedLogProbFunction

    wanted = ("entropy", "mean_logits", "is_top1")
    log_probs, entropy, _, mean_logits, is_top, _ = ChunkedLogProbFunction.apply(
        states[rows], head.weight, head.bias, labels, 1.0, _KERNEL_WIDTH, head.cap, head.scale, wanted, None, None
    )
    return TokenValues(log_probs, entropy.detach(), mean_logits, is_top, torch.zeros_like(mean_logits))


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
