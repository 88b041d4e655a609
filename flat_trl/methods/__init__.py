"""The unlearning methods, found by name. Each turns a batch's scores into one loss for each row."""

from trl import DPOConfig

from . import baselines, flat
from .auto.method import AutoMethod
from .auto.settings import Settings
from .base import Method

_PAIR = ("chosen", "rejected")
_FORGET = ("rejected",)
_BOTH = ("rejected", "retain")

METHODS = {
    "flat": Method("FLAT", "an f-divergence between the template and the answer", flat.flat, _PAIR),
    "ga": Method("GA", "gradient ascent on the answer", baselines.ga, _FORGET),
    "npo": Method("NPO", "negative preference optimization", baselines.npo, _FORGET, needs_reference=True),
    "dpo": Method("DPO", "direct preference optimization", baselines.dpo, _PAIR, needs_reference=True),
    "dpo_no_ref": Method(
        "DPO without reference", "DPO's loss without its reference model", baselines.dpo_no_ref, _PAIR
    ),
    "simpo": Method("SimPO", "length-normalized preference optimization", baselines.simpo, _PAIR),
    "simnpo": Method("SimNPO", "length-normalized NPO without a reference model", baselines.simnpo, _FORGET),
    "retain": Method("Retain only", "plain fine-tuning on retain data", baselines.retain, ("retain",)),
    "gd": Method("GD", "gradient ascent with fine-tuning on retain data", baselines.gd, _BOTH),
    "kl": Method("KL", "gradient ascent with a KL term on retain data", baselines.kl, _BOTH, needs_kl=True),
    "po": Method("PO", "fine-tuning on templates and on retain data", baselines.po, ("chosen", "retain")),
    "mismatch": Method(
        "Mismatch", "fine-tuning on random answers and on retain data", baselines.mismatch, ("random", "retain")
    ),
    "llmu": Method(
        "LLMU", "KL's loss with random answers", baselines.llmu, ("rejected", "random", "retain"), needs_kl=True
    ),
    "npo_kl": Method(
        "NPO-KL", "NPO with a KL term on retain data", baselines.npo_kl, _BOTH, needs_reference=True, needs_kl=True
    ),
    "npo_rt": Method("NPO-RT", "NPO with fine-tuning on retain data", baselines.npo_rt, _BOTH, needs_reference=True),
    "flat_retain": Method("FLAT-retain", "FLAT with retain rows in place of templates", flat.flat_retain, _BOTH),
    "reinforce": Method(
        "Reinforced", "plain fine-tuning on the forget data, which unlearns nothing", baselines.reinforce, _FORGET
    ),
}


def method_name(args: DPOConfig) -> str:
    """The name of the method that `args` asks for. A plain `DPOConfig` means FLAT."""
    return getattr(args, "method", "flat")


def method_of(args: DPOConfig) -> Method:
    """The method that `args` asks for. FLAT with any part of the `auto` preset is a method of its own."""
    method = METHODS[method_name(args)]
    settings = Settings.of(args)
    return AutoMethod.of(method, settings) if settings.in_use else method
