"""Cross-entropy against a teacher that disfavours the true token y. z are the logits, and sg stops the gradient."""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from .base import FORGET, LossInputs, method


@method("CE-U", "cross-entropy against the model's own choice without the true token", FORGET, needs_logits=True)
def ce_u(inputs: LossInputs) -> Tensor:
    """CE-U (Yang, 2025, arXiv 2503.01224): mean_t CE(softmax(sg z_t with z_y = -∞), softmax z_t), from t = 2."""
    teacher = inputs.logits.detach().scatter(1, inputs.labels[:, None], -torch.inf)
    losses = inputs.as_rows(cross_entropy(inputs.logits, teacher.softmax(-1), reduction="none"))
    return losses[:, 1:].sum(-1) / (inputs.scores["rejected"].lengths - 1).clamp(min=1)


@method(
    "UNDIAL",
    "distillation from the original with the true token's logit lowered",
    FORGET,
    needs_logits=True,
    original_part="rejected",
    defaults={"beta": 10.0, "learning_rate": 0.0001, "num_train_epochs": 10.0},
)
def undial(inputs: LossInputs, beta: float) -> Tensor:
    """UNDIAL (Dong et al., 2025, arXiv 2402.10052): mean_t CE(softmax(the original's z_t - β · e_y), softmax z_t)."""
    assert inputs.original is not None and inputs.original.logits is not None
    teacher = inputs.original.logits.float().scatter_add(
        1, inputs.labels[:, None], inputs.logits.new_full((len(inputs.labels), 1), -beta)
    )
    losses = inputs.as_rows(cross_entropy(inputs.logits, teacher.softmax(-1), reduction="none"))
    return losses.sum(-1) / inputs.scores["rejected"].lengths
