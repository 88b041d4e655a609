"""The unlearning methods, found by name. Each turns a batch's scores into one loss for each row."""

from trl import DPOConfig

from . import altpo, baselines, distillation, flat, pdu, reweighted, rmu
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
    "wga": Method(
        "WGA",
        "gradient ascent that weighs each token by its probability",
        reweighted.wga,
        _BOTH,
        defaults={"beta": 1.0},
    ),
    "satimp": Method(
        "SatImp",
        "gradient ascent that weighs each token by saturation and importance",
        reweighted.satimp,
        _BOTH,
        defaults={"beta": 5.0, "forget_weight": 0.1},
    ),
    "ce_u": Method(
        "CE-U",
        "cross-entropy against the model's own choice without the true token",
        distillation.ce_u,
        _FORGET,
        needs_logits=True,
    ),
    "undial": Method(
        "UNDIAL",
        "distillation from the original with the true token's logit lowered",
        distillation.undial,
        _FORGET,
        needs_logits=True,
        original_part="rejected",
        defaults={"beta": 10.0, "learning_rate": 1e-4, "num_train_epochs": 10.0},
    ),
    "rmu": Method(
        "RMU",
        "steering a layer's output towards a random direction",
        rmu.rmu,
        _BOTH,
        original_part="retain",
        run=rmu.RmuRun,
        run_settings=("rmu_layer", "trained_weights"),
        defaults={"num_train_epochs": 10.0},
        lora_targets=("all-linear",),
    ),
    "altpo": Method(
        "AltPO",
        "preference for answers that the model makes up",
        altpo.altpo,
        _BOTH,
        needs_reference=True,
        run=altpo.AltpoRun,
        run_settings=("altpo_answers",),
        defaults={"num_train_epochs": 10.0},
        reads_all_rows=True,
    ),
    "pdu": Method(
        "PDU",
        "flattening the logits, under a bound on the retain loss",
        pdu.pdu,
        _BOTH,
        needs_logits=True,
        run=pdu.PduRun,
        run_settings=("retain_weight", "pdu_epsilon", "pdu_step_size", "pdu_warmup_epochs"),
        defaults={"num_train_epochs": 10.0},
        reads_all_rows=True,
    ),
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
