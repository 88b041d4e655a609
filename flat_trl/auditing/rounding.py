"""Quantisation as an attack: it has been seen to undo unlearning. It alters the model in memory, and saves nothing."""

import torch
from transformers import PreTrainedModel

_GROUP = 64  # weights that share a scale


@torch.no_grad()
def quantize(model: PreTrainedModel, bits: int) -> PreTrainedModel:
    """Round each matrix of the layers to `bits`, to the nearest value (Zhang et al., 2025, arXiv 2410.16454)."""
    ends = (model.get_input_embeddings(), model.get_output_embeddings())
    skipped = {id(weight) for module in ends for weight in module.parameters()}
    most = 2 ** (bits - 1) - 1
    for weight in model.parameters():
        if weight.dim() < 2 or id(weight) in skipped or not weight.is_floating_point():
            continue
        groups = weight.float().reshape(-1, weight.size(-1) if weight.numel() % _GROUP else _GROUP)
        scales = (groups.abs().amax(1) / most).clamp(min=1e-12)
        zeros = torch.zeros_like(scales, dtype=torch.int32)
        weight.copy_(torch.fake_quantize_per_channel_affine(groups, scales, zeros, 0, -most, most).view_as(weight))
    return model
