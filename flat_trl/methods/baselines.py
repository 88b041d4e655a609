"""The baselines of the FLAT paper, as its appendix states them (Wang et al., 2025).

In the formulas, log p is summed over a response's tokens, p₀ is the original model, |y| is a response's length, and
λ is `retain_weight`.
"""

from torch import Tensor
from torch.nn.functional import logsigmoid

from .base import BOTH, FORGET, PAIR, LossInputs, method


def preference(margin: Tensor, beta: float, gamma: float = 0.0) -> Tensor:
    """-2/β · log sigmoid(β · margin - gamma)."""
    return -2 / beta * logsigmoid(beta * margin - gamma)


@method("GA", "gradient ascent on the answer", FORGET)
def ga(inputs: LossInputs) -> Tensor:
    """Gradient ascent (Jang et al., 2023): log p(answer)."""
    return inputs.logp("rejected")


@method("Reinforced", "plain fine-tuning on the forget data, which unlearns nothing", FORGET)
def reinforce(inputs: LossInputs) -> Tensor:
    """The reinforced model of Eldan and Russinovich (2023): -log p(answer)."""
    return -inputs.logp("rejected")


@method("NPO", "negative preference optimization", FORGET, needs_reference=True)
def npo(inputs: LossInputs, beta: float) -> Tensor:
    """Negative preference optimization (Zhang et al., 2024): -2/β · log sigmoid(-β · log(p/p₀)(answer))."""
    return preference(-inputs.log_ratio("rejected"), beta)


@method("DPO", "direct preference optimization", PAIR, needs_reference=True)
def dpo(inputs: LossInputs, beta: float) -> Tensor:
    """DPO (Rafailov et al., 2023): -2/β · log sigmoid(β · (log(p/p₀)(template) - log(p/p₀)(answer)))."""
    return preference(inputs.log_ratio("chosen") - inputs.log_ratio("rejected"), beta)


@method("DPO without reference", "DPO's loss without its reference model", PAIR)
def dpo_no_ref(inputs: LossInputs, beta: float) -> Tensor:
    """DPO without p₀ (Wang et al., 2025): -2/β · log sigmoid(β · (log p(template) - log p(answer)))."""
    return preference(inputs.logp("chosen") - inputs.logp("rejected"), beta)


@method("SimPO", "length-normalized preference optimization", PAIR)
def simpo(inputs: LossInputs, beta: float, gamma: float) -> Tensor:
    """SimPO (Meng et al., 2024): -2/β · log sigmoid(β · (log p(template) / |y| - log p(answer) / |y|) - gamma)."""
    return preference(inputs.mean_logp("chosen") - inputs.mean_logp("rejected"), beta, gamma)


@method("SimNPO", "length-normalized NPO without a reference model", FORGET)
def simnpo(inputs: LossInputs, beta: float, gamma: float) -> Tensor:
    """SimNPO (Fan et al., 2024): -2/β · log sigmoid(-β · log p(answer) / |y| - gamma)."""
    return preference(-inputs.mean_logp("rejected"), beta, gamma)


@method("Retain only", "plain fine-tuning on retain data", ("retain",))
def retain(inputs: LossInputs) -> Tensor:
    """Fine-tuning on retain rows alone: -log p(retain)."""
    return -inputs.logp("retain")


@method("GD", "gradient ascent with fine-tuning on retain data", BOTH)
def gd(inputs: LossInputs, retain_weight: float) -> Tensor:
    """Gradient difference, or GradDiff (Liu et al., 2022): log p(answer) - λ · log p(retain)."""
    return ga(inputs) + retain_weight * retain(inputs)


@method("KL", "gradient ascent with a KL term on retain data", BOTH, needs_kl=True)
def kl(inputs: LossInputs, retain_weight: float) -> Tensor:
    """KL minimization (Maini et al., 2024): log p(answer) + λ · KL(p₀ ‖ p) on a retain row."""
    return ga(inputs) + retain_weight * inputs.retain_kl


@method("PO", "fine-tuning on templates and on retain data", ("chosen", "retain"))
def po(inputs: LossInputs, retain_weight: float) -> Tensor:
    """Preference optimization (Maini et al., 2024): -log p(template) - λ · log p(retain)."""
    return -inputs.logp("chosen") + retain_weight * retain(inputs)


@method("Mismatch", "fine-tuning on random answers and on retain data", ("random", "retain"))
def mismatch(inputs: LossInputs, retain_weight: float) -> Tensor:
    """Random mismatch (Yao et al., 2024): -log p(random answer) - λ · log p(retain)."""
    return -inputs.logp("random") + retain_weight * retain(inputs)


@method("LLMU", "KL's loss with random answers", ("rejected", "random", "retain"), needs_kl=True)
def llmu(inputs: LossInputs, retain_weight: float) -> Tensor:
    """LLMU (Yao et al., 2024): log p(answer) - log p(random answer) + λ · KL(p₀ ‖ p) on a retain row."""
    return kl(inputs, retain_weight) - inputs.logp("random")


@method("NPO-KL", "NPO with a KL term on retain data", BOTH, needs_reference=True, needs_kl=True)
def npo_kl(inputs: LossInputs, beta: float, retain_weight: float) -> Tensor:
    """NPO-KL (Zhang et al., 2024): NPO + λ · KL(p₀ ‖ p) on a retain row."""
    return npo(inputs, beta) + retain_weight * inputs.retain_kl


@method("NPO-RT", "NPO with fine-tuning on retain data", BOTH, needs_reference=True)
def npo_rt(inputs: LossInputs, beta: float, retain_weight: float) -> Tensor:
    """NPO-RT (Zhang et al., 2024): NPO - λ · log p(retain)."""
    return npo(inputs, beta) + retain_weight * retain(inputs)
