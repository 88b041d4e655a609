"""Log-probabilities of given tokens, in float32, from one slice of the vocabulary at a time."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

_CHUNK_VALUES = 2**20  # logits worked on at a time: few enough for a CPU's cache
_GPU_CHUNK_VALUES = 2**25
_NARROWEST = 256  # a matrix product slows down below this width
_KEPT_VALUES = 2**25  # probabilities held for the backward pass; those beyond are computed again
_FLOOR = -1e4  # stands for -inf, which would turn the entropy into NaN


class TokenValues(NamedTuple):
    """`(targets,)` tensors. Only `log_probs` has a gradient, and `spread` is zero unless it was asked for."""

    log_probs: Tensor
    entropy: Tensor
    mean_logits: Tensor
    is_top: Tensor
    spread: Tensor


class Head(NamedTuple):
    """The way from hidden states to logits: `cap * tanh(scale * (hidden @ weight.T + bias) / cap)`."""

    weight: Tensor
    bias: Tensor | None = None
    scale: float = 1.0
    cap: float | None = None


def _slices(states: Tensor, head: Head | None) -> list[slice]:
    vocabulary = states.size(1) if head is None else len(head.weight)
    values = _CHUNK_VALUES if states.device.type == "cpu" else _GPU_CHUNK_VALUES
    width = max(_NARROWEST, values // len(states))
    return [slice(start, min(start + width, vocabulary)) for start in range(0, vocabulary, width)]


def _logits(states: Tensor, head: Head | None, part: slice) -> Tensor:
    """A slice of the logits, as a new float32 tensor."""
    if head is None:
        return states[:, part].to(torch.float32, copy=True)
    bias = None if head.bias is None else head.bias[part].to(states.dtype)
    logits = torch.nn.functional.linear(states, head.weight[part].to(states.dtype), bias).float()
    if head.scale != 1:
        logits.mul_(head.scale)
    return logits.div_(head.cap).tanh_().mul_(head.cap) if head.cap else logits


def _find(labels: Tensor, part: slice) -> tuple[Tensor, Tensor]:
    """Each label's column in a slice, and whether it is in the slice at all."""
    columns = labels.clamp(part.start, part.stop - 1)
    return columns - part.start, columns == labels


class _TokenLogProbs(torch.autograd.Function):
    """`log_softmax(logits.float())[rows, labels]`, by a running maximum and running sums over the slices."""

    @staticmethod
    def forward(
        ctx: Any, states: Tensor, rows: Tensor, labels: Tensor, spread: bool, keep: int, *head_fields: Any
    ) -> tuple[Tensor, ...]:
        head = Head(*head_fields) if head_fields else None
        # With x = logit - top: the sums of exp(x), x exp(x) and x^2 exp(x).
        total, first, second, logit_sum = states.new_zeros((4, len(states)), dtype=torch.float32)
        top = torch.full_like(total, torch.finfo(torch.float32).min)
        picked = states.new_zeros(len(labels), dtype=torch.float32)
        parts = _slices(states, head)
        ctx.kept = {}
        for part in parts:
            logits = _logits(states, head, part)
            columns, inside = _find(labels, part)
            picked = torch.where(inside, logits[rows, columns], picked)
            logit_sum += logits.sum(-1)
            old_top = top
            top = torch.maximum(top, logits.amax(-1))
            shift = (old_top - top).clamp_(min=_FLOOR)
            shifted = logits.sub_(top[:, None])
            weights = (shifted.clamp_(min=_FLOOR) if head is None else shifted).exp()
            if spread:
                moved = second + shift * (2 * first + shift * total)
                second = moved * shift.exp() + (shifted.square() * weights).sum(-1)
            first = (first + shift * total) * shift.exp() + shifted.mul_(weights).sum(-1)
            total = total * shift.exp() + weights.sum(-1)
            if len(states) * part.stop <= keep:
                ctx.kept[part.start] = weights, top

        ctx.save_for_backward(states, rows, labels, top, total, *head_fields[:2])
        ctx.transform = head_fields[2:]
        ctx.parts = parts
        deviation = (second / total - (first / total) ** 2).clamp_(min=0).sqrt_()
        margin = picked - top[rows]
        log_total = total.log()
        statistics = (log_total - first / total)[rows], logit_sum[rows] / parts[-1].stop, margin == 0, deviation[rows]
        ctx.mark_non_differentiable(*statistics)
        return margin - log_total[rows], *statistics

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        states, rows, labels, top, total, *parameters = ctx.saved_tensors
        head = Head(*parameters, *ctx.transform) if parameters else None
        # Several targets can read one row: the first token of each response to a prompt.
        scale = -torch.zeros_like(top).index_add_(0, rows, grad) / total
        to_states = torch.empty_like(states) if head is None else torch.zeros_like(states, dtype=torch.float32)
        to_weight = torch.empty_like(head.weight) if head and ctx.needs_input_grad[5] else None
        to_bias = torch.empty_like(parameters[1]) if head and ctx.needs_input_grad[6] else None
        for part in ctx.parts:
            slope: Any = 1.0 if head is None else head.scale
            if part.start in ctx.kept:
                weights, top_then = ctx.kept.pop(part.start)
            else:
                logits = _logits(states, head, part)
                top_then = top
                if head and head.cap:
                    slope = slope * (1 - (logits / head.cap) ** 2)
                weights = logits.sub_(top[:, None]).exp_()
            chunk = weights.mul_((scale * (top_then - top).exp())[:, None])
            # At a label the two terms nearly cancel once the model is sure of it, so they are added in float32.
            columns, inside = _find(labels, part)
            chunk.index_put_((rows, columns), grad * inside, accumulate=True)
            if head is None:
                to_states[:, part] = chunk
                continue
            if head.cap or head.scale != 1:
                chunk.mul_(slope)
            if to_bias is not None:
                to_bias[part] = chunk.sum(0)
            chunk = chunk.to(states.dtype)
            to_states += chunk @ head.weight[part].to(states.dtype)
            if to_weight is not None:
                to_weight[part] = chunk.T @ states
        to_head = () if head is None else (to_weight, to_bias, None, None)
        return to_states.to(states.dtype), None, None, None, None, *to_head


def token_log_probs(
    states: Tensor, rows: Tensor, labels: Tensor, head: Head | None = None, spread: bool = False
) -> TokenValues:
    """Score token `labels[i]` at position `rows[i]`.

    Args:
        states: `(positions, hidden)` inputs of `head`, whose logits are then never held whole. Without a head, the
            `(positions, vocabulary)` logits.
        spread: Also compute the standard deviation of log p under p.
    """
    kind = states.device.type
    if head is not None and torch.is_autocast_enabled(kind):
        states = states.to(torch.get_autocast_dtype(kind))
    # A capped head needs its logits again for the slope of the cap.
    keep = _KEPT_VALUES if torch.is_grad_enabled() and head is not None and not head.cap else 0
    with torch.autocast(kind, enabled=False):
        return TokenValues(*_TokenLogProbs.apply(states, rows, labels, spread, keep, *(head or ())))
