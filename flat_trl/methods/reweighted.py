"""Gradient ascent with a weight on each token. sg stops the gradient, and λ is `retain_weight`."""

from torch import Tensor

from .base import BOTH, LossInputs, method


@method("WGA", "gradient ascent that weighs each token by its probability", BOTH, defaults={"beta": 1.0})
def wga(inputs: LossInputs, beta: float, forget_weight: float, retain_weight: float) -> Tensor:
    """Weighted gradient ascent (Wang et al., 2025, arXiv 2502.19301): mean_t sg(p_t^β) · log p_t + λ · NLL(retain)."""
    return satimp(inputs, beta, 0.0, forget_weight, retain_weight)


@method(
    "SatImp",
    "gradient ascent that weighs each token by saturation and importance",
    BOTH,
    defaults={"beta": 5.0, "forget_weight": 0.1},
)
def satimp(inputs: LossInputs, beta: float, satimp_beta2: float, forget_weight: float, retain_weight: float) -> Tensor:
    """SatImp (Yang et al., 2025, arXiv 2505.11953): mean_t sg(p_t^β · (1 - p_t)^β₂) · log p_t + λ · NLL(retain)."""
    answer = inputs.scores["rejected"]
    probs = answer.log_probs.detach().exp().clamp(max=1)
    ascent = (probs**beta * (1 - probs) ** satimp_beta2 * answer.log_probs).sum(-1) / answer.lengths
    return forget_weight * ascent - retain_weight * inputs.mean_logp("retain")
