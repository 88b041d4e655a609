"""Log-probabilities of given tokens, in float32, without a second copy of the logits."""

from typing import Any

import torch
from torch import Tensor

_CHUNK_VALUES = 2**22  # logits worked on at a time


def _chunks(logits: Tensor) -> list[slice]:
    step = max(1, _CHUNK_VALUES // logits.size(1))
    return [slice(start, start + step) for start in range(0, len(logits), step)]


class _TokenLogProbs(torch.autograd.Function):
    """`log_softmax(logits.float())[rows, labels]`. Plain autograd would hold three more tensors of the logits' size."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, rows: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        log_total, entropy, mean, top = logits.new_empty((4, len(logits)), dtype=torch.float32)
        for part in _chunks(logits):
            chunk = logits[part].float()
            top[part], mean[part] = chunk.amax(-1), chunk.mean(-1)
            # The floor keeps a token that the model masks with -inf from turning the entropy into NaN.
            shifted = (chunk - top[part, None]).clamp_(min=-1e4)
            weights = shifted.exp()
            total = weights.sum(-1)
            log_total[part] = total.log()
            entropy[part] = log_total[part] - shifted.mul_(weights).sum(-1) / total
        ctx.save_for_backward(logits, rows, labels, top, log_total)
        margin = logits[rows, labels].float() - top[rows]
        statistics = entropy[rows], mean[rows], margin == 0
        ctx.mark_non_differentiable(*statistics)
        return margin - log_total[rows], *statistics

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor, None, None]:
        logits, rows, labels, top, log_total = ctx.saved_tensors
        # Several targets can read one row: the first token of each response to a prompt.
        scale = -torch.zeros_like(top).index_add_(0, rows, grad) * torch.exp(-log_total)
        result = torch.empty_like(logits)
        for part in _chunks(logits):
            result[part] = (logits[part].float() - top[part, None]).exp_().mul_(scale[part, None])
        # At a label the two terms nearly cancel once the model is sure of it, so they are added in float32.
        pairs, pair_of = torch.unique(rows * logits.size(1) + labels, return_inverse=True)
        row, label = pairs // logits.size(1), pairs % logits.size(1)
        at_labels = (logits[row, label].float() - top[row]).exp() * scale[row]
        result[row, label] = at_labels.index_add_(0, pair_of, grad).to(result.dtype)
        return result, None, None


def token_log_probs(logits: Tensor, rows: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Score token `labels[i]` under `logits[rows[i]]`, for `logits` of shape `(positions, vocabulary)`.

    Returns:
        Four `(targets,)` tensors: the log-probability, and without gradient the entropy, the mean logit and whether no
        token is likelier than the label.
    """
    return _TokenLogProbs.apply(logits, rows, labels)
