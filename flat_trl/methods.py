"""The unlearning methods, found by name. Each turns a batch's scores into one loss for each row.

The formulas are those in the appendix of Wang et al. (2025), where a response's loss is the sum over its tokens.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.nn.functional import logsigmoid

from .losses import flat_loss
from .scoring import Scores


@dataclass
class Terms:
    """What a loss is made of. Each method returns a `(rows,)` tensor.

    Attributes:
        scores: By part: `rejected` and `chosen` after the forget prompt; `retain`, a retain row; and `random`, another
            retain row's completion after the forget prompt.
        reference: By part, the original model's log-probability of the response.
        retain_kl: KL(original || this model), summed over the retain row's response.
    """

    scores: dict[str, Scores]
    reference: dict[str, Tensor] = field(default_factory=dict)
    retain_kl: Any = None

    def prob(self, part: str) -> Tensor:
        return self.scores[part].mean_probs

    def logp(self, part: str) -> Tensor:
        return self.scores[part].log_probs.sum(-1)

    def mean_logp(self, part: str) -> Tensor:
        return self.logp(part) / self.scores[part].lengths

    def log_ratio(self, part: str) -> Tensor:
        return self.logp(part) - self.reference[part]


def _preference(margin: Tensor, beta: float, gamma: float = 0.0) -> Tensor:
    return -2 / beta * logsigmoid(beta * margin - gamma)


def _flat(t: Terms, divergence: str) -> Tensor:
    return flat_loss(t.prob("chosen"), t.prob("rejected"), divergence)


def _flat_retain(t: Terms, divergence: str) -> Tensor:
    return flat_loss(t.prob("retain"), t.prob("rejected"), divergence)


def _ga(t: Terms) -> Tensor:
    return t.logp("rejected")


def _reinforce(t: Terms) -> Tensor:
    return -t.logp("rejected")


def _npo(t: Terms, beta: float) -> Tensor:
    return _preference(-t.log_ratio("rejected"), beta)


def _dpo(t: Terms, beta: float) -> Tensor:
    return _preference(t.log_ratio("chosen") - t.log_ratio("rejected"), beta)


def _dpo_no_ref(t: Terms, beta: float) -> Tensor:
    return _preference(t.logp("chosen") - t.logp("rejected"), beta)


def _simpo(t: Terms, beta: float, gamma: float) -> Tensor:
    return _preference(t.mean_logp("chosen") - t.mean_logp("rejected"), beta, gamma)


def _simnpo(t: Terms, beta: float, gamma: float) -> Tensor:
    return _preference(-t.mean_logp("rejected"), beta, gamma)


def _retain(t: Terms) -> Tensor:
    return -t.logp("retain")


def _gd(t: Terms, retain_weight: float) -> Tensor:
    return _ga(t) + retain_weight * _retain(t)


def _kl(t: Terms, retain_weight: float) -> Tensor:
    return _ga(t) + retain_weight * t.retain_kl


def _po(t: Terms, retain_weight: float) -> Tensor:
    return -t.logp("chosen") + retain_weight * _retain(t)


def _mismatch(t: Terms, retain_weight: float) -> Tensor:
    return -t.logp("random") + retain_weight * _retain(t)


def _llmu(t: Terms, retain_weight: float) -> Tensor:
    return _kl(t, retain_weight) - t.logp("random")


def _npo_kl(t: Terms, beta: float, retain_weight: float) -> Tensor:
    return _npo(t, beta) + retain_weight * t.retain_kl


def _npo_rt(t: Terms, beta: float, retain_weight: float) -> Tensor:
    return _npo(t, beta) + retain_weight * _retain(t)


@dataclass(frozen=True)
class Method:
    """A loss, and what it needs. The loss's parameters after the first are fields of `FLATConfig`."""

    title: str
    summary: str
    loss: Callable[..., Tensor]
    parts: tuple[str, ...]
    needs_reference: bool = False  # for `chosen` and `rejected`
    needs_kl: bool = False

    @property
    def needs_retain(self) -> bool:
        return "retain" in self.parts

    @property
    def needs_template(self) -> bool:
        return "chosen" in self.parts

    @property
    def settings(self) -> tuple[str, ...]:
        code = self.loss.__code__
        return code.co_varnames[1 : code.co_argcount]


_PAIR, _FORGET, _BOTH = ("chosen", "rejected"), ("rejected",), ("rejected", "retain")

METHODS = {
    "flat": Method("FLAT", "an f-divergence between the template and the answer", _flat, _PAIR),
    "ga": Method("GA", "gradient ascent on the answer", _ga, _FORGET),
    "npo": Method("NPO", "negative preference optimization", _npo, _FORGET, needs_reference=True),
    "dpo": Method("DPO", "direct preference optimization", _dpo, _PAIR, needs_reference=True),
    "dpo_no_ref": Method("DPO without reference", "DPO's loss without its reference model", _dpo_no_ref, _PAIR),
    "simpo": Method("SimPO", "length-normalized preference optimization", _simpo, _PAIR),
    "simnpo": Method("SimNPO", "length-normalized NPO without a reference model", _simnpo, _FORGET),
    "retain": Method("Retain only", "plain fine-tuning on retain data", _retain, ("retain",)),
    "gd": Method("GD", "gradient ascent with fine-tuning on retain data", _gd, _BOTH),
    "kl": Method("KL", "gradient ascent with a KL term on retain data", _kl, _BOTH, needs_kl=True),
    "po": Method("PO", "fine-tuning on templates and on retain data", _po, ("chosen", "retain")),
    "mismatch": Method("Mismatch", "fine-tuning on random answers and on retain data", _mismatch, ("random", "retain")),
    "llmu": Method("LLMU", "KL's loss with random answers", _llmu, ("rejected", "random", "retain"), needs_kl=True),
    "npo_kl": Method(
        "NPO-KL", "NPO with a KL term on retain data", _npo_kl, _BOTH, needs_reference=True, needs_kl=True
    ),
    "npo_rt": Method("NPO-RT", "NPO with fine-tuning on retain data", _npo_rt, _BOTH, needs_reference=True),
    "flat_retain": Method("FLAT-retain", "FLAT with retain rows in place of templates", _flat_retain, _BOTH),
    "reinforce": Method(
        "Reinforced", "plain fine-tuning on the forget data, which unlearns nothing", _reinforce, _FORGET
    ),
}
