"""`FLATConfig`, and which of `DPOConfig`'s fields mean nothing to its method."""

from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import torch
from transformers import TrainingArguments
from transformers.utils import is_torch_bf16_gpu_available
from trl import DPOConfig

from .errors import InputError
from .losses import DIVERGENCES
from .methods import METHODS
from .recipe.settings import CHOICES, PRESETS, SWITCHES, Settings

# DPOConfig's own fields that apply. Listing these, and not the others, means that a field which a later TRL adds is
# reported as ignored.
_HONOURED = {
    "activation_offloading",
    "dataset_num_proc",
    "disable_dropout",
    "max_length",
    "model_init_kwargs",
    "pad_to_multiple_of",
    "pad_token",
    "router_aux_loss_coef",
    "truncation_mode",
    "trust_remote_code",
}

_PAPER = {"learning_rate": 1e-5, "num_train_epochs": 5.0}


class _Default(float):
    """Tells a default from the same number given by the user."""


def _from_preset(text: str, name: str | None = None) -> Any:
    choices = {"choices": list(CHOICES[name])} if name else {}
    return field(default=None, metadata={"help": f"{text} By default the preset's.", **choices})


@dataclass
class FLATConfig(DPOConfig):
    """Settings for `FLATTrainer`: every field of `trl.DPOConfig`, plus the method and its settings.

    These defaults differ from `DPOConfig`'s:

    - `learning_rate=1e-5` and `num_train_epochs=5`, the paper's for Llama-2-7B on TOFU.
    - `bf16` is on only where the device supports it.
    - On a CPU, `activation_checkpointing` and `dataloader_pin_memory` are off.
    """

    learning_rate: float = field(
        default=_Default(_PAPER["learning_rate"]),
        metadata={"help": "The initial learning rate. With `auto_stop` it is derived, unless given."},
    )
    num_train_epochs: float = field(
        default=_Default(_PAPER["num_train_epochs"]),
        metadata={"help": "Passes over the forget data. With `auto_stop`, the most: 30 unless given."},
    )
    method: str = field(default="flat", metadata={"help": "The unlearning method.", "choices": list(METHODS)})
    divergence: str = field(
        default="kl",
        metadata={
            "help": "FLAT's f-divergence: Kullback-Leibler, total variation, Jensen-Shannon or Pearson.",
            "choices": list(DIVERGENCES),
        },
    )
    gamma: float = field(default=0.0, metadata={"help": "The margin of SimPO and SimNPO."})
    retain_weight: float = field(default=1.0, metadata={"help": "The weight of a method's term on retain data."})
    preset: str | None = field(
        default=None,
        metadata={
            "help": "Values for FLAT's options below: the paper's, or 'auto', which needs no tuning.",
            "choices": list(PRESETS),
        },
    )
    template_term: str | None = _from_preset("Raise the template's probability, or its log.", "template_term")
    forget_term: str | None = _from_preset(
        "Lower the answer's probability, or only its facts until it looks unseen.", "forget_term"
    )
    anchor_weight: float | None = _from_preset("How firmly updates avoid other texts. 0 turns the retain set off.")
    anchor_samples: int | None = _from_preset("How many probes the model answers for the synthetic retain set.")
    trained_weights: str | None = _from_preset("The weights that move: all, or some MLP outputs.", "trained_weights")
    auto_stop: bool | None = _from_preset("Set the pace, and stop once the facts are gone.")
    drift_budget: float | None = _from_preset("With `auto_stop`, the most that held-out replies may drift, in nats.")

    def __post_init__(self) -> None:
        self.check_method()
        self.leave_open(*(name for name in _PAPER if isinstance(getattr(self, name), _Default | None)))
        on_cpu = self.use_cpu or not torch.accelerator.is_available()
        self.bf16: bool | None
        self.activation_checkpointing: bool | None
        if self.bf16 is None:
            self.bf16 = not (on_cpu or self.fp16) and is_torch_bf16_gpu_available()
        if on_cpu:
            self.dataloader_pin_memory = False
            if self.activation_checkpointing is None and self.gradient_checkpointing is None:
                self.activation_checkpointing = False
        super().__post_init__()

    def leave_open(self, *names: str) -> None:
        """Set `learning_rate` or `num_train_epochs` to its default, which `auto_stop` may replace."""
        self._open = names
        for name in names:
            setattr(self, name, _PAPER[name])

    def left_open(self, name: str) -> bool:
        """Whether the user gave no `learning_rate`, or no `num_train_epochs`."""
        return name in getattr(self, "_open", ()) and getattr(self, name) == _PAPER[name]

    def check_method(self) -> None:
        """Refuse an unknown method, or settings that it cannot work with."""
        if self.method in ("task_vector", "whp"):
            raise InputError(
                f"{self.method!r} has no loss to train with. Train with `method='reinforce'` and give the result to "
                "`flat_trl.reinforced`, or name the method to `flat-trl compare`."
            )
        for name, allowed in (("method", METHODS), ("divergence", DIVERGENCES)):
            if getattr(self, name) not in allowed:
                raise InputError(f"Unknown {name} {getattr(self, name)!r}. Use one of: {', '.join(allowed)}.")
        if self.preset not in (None, *PRESETS):
            raise InputError(f"Unknown preset {self.preset!r}. Use one of: {', '.join(PRESETS)}.")
        if self.preset not in (None, "paper") and self.method != "flat":
            raise InputError(f"The preset {self.preset!r} is FLAT's. Leave it out, or leave out `method`.")
        if method_settings(self).get("beta", 1) <= 0 or self.retain_weight < 0:
            raise InputError("`beta` must be above 0, and `retain_weight` 0 or more.")


def method_name(args: DPOConfig) -> str:
    """The method that `args` asks for. A plain `DPOConfig` means FLAT."""
    return getattr(args, "method", FLATConfig.method)


def method_settings(args: DPOConfig) -> dict[str, Any]:
    """The fields of `args` that its method's loss reads."""
    if (recipe := Settings.of(args)).in_use:
        return {"preset": getattr(args, "preset", None) or "paper", **recipe.applied()}
    return {name: getattr(args, name, getattr(FLATConfig, name)) for name in METHODS[method_name(args)].settings}


def describe(args: DPOConfig) -> str:
    """The method and its preset, for a person."""
    if getattr(args, "preset", None) == "auto":
        return "FLAT's auto preset, which sets its own pace and stops by itself (--preset paper gives the paper's loss)"
    name = method_name(args)
    return METHODS[name].title + (f" ({method_settings(args).get('divergence', 'own terms')})" * (name == "flat"))


def ignored_settings(args: DPOConfig) -> list[str]:
    """Name the fields of `args` that were changed from their default and have no effect on its method."""
    applied = {*_HONOURED, "method", "preset", *method_settings(args), *(f.name for f in fields(TrainingArguments))}
    applied.update(SWITCHES if method_name(args) == "flat" else ())
    return [
        f.name
        for f in fields(FLATConfig if isinstance(args, FLATConfig) else DPOConfig)
        if (f.name not in applied or f.name == "label_smoothing_factor")
        and getattr(args, f.name) != (f.default if f.default_factory is MISSING else f.default_factory())
    ]
