"""`FLATConfig`, which of `DPOConfig`'s fields mean nothing to its method, and every change that we make to a config."""

import copy
import math
import os
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, Self

import torch
from transformers import PreTrainedModel, TrainingArguments
from transformers.utils import is_torch_bf16_gpu_available
from trl import DPOConfig, ModelConfig

from ._transformers import CHECKPOINTING, checkpoints_reentrantly
from .errors import InputError, check_positive
from .methods import METHODS, method_name, method_of
from .methods.auto.settings import CHOICES, PRESETS, SWITCHES, preset_of
from .methods.flat import DIVERGENCES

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
    "push_anyway",
    "router_aux_loss_coef",
    "run_checks",
    "truncation_mode",
    "trust_remote_code",
}

# A method may have its own values for these.
_DEFAULTS = {"learning_rate": 1e-5, "num_train_epochs": 5.0, "beta": 0.1, "forget_weight": 1.0}


class _Default(float):
    """Tells a default from the same number given by the user."""


def _from_preset(text: str, name: str | None = None) -> Any:
    choices = {"choices": list(CHOICES[name])} if name else {}
    return field(default=None, metadata={"help": f"{text} By default the preset's.", **choices})


@dataclass
class FLATConfig(DPOConfig):
    """Settings for `FLATTrainer`: every field of `trl.DPOConfig`, plus the method and its settings.

    These defaults differ from `DPOConfig`'s:

    - The default preset sets its own pace and stops by itself. With `preset="paper"` or another method,
      `learning_rate=1e-5` and `num_train_epochs=5` are the paper's for Llama-2-7B on TOFU. Some methods have their own.
    - `bf16` is on only where the device supports it.
    - On a CPU, `activation_checkpointing` and `dataloader_pin_memory` are off.
    """

    learning_rate: float = field(
        default=_Default(_DEFAULTS["learning_rate"]),
        metadata={"help": "The initial learning rate. The default preset needs none."},
    )
    num_train_epochs: float = field(
        default=_Default(_DEFAULTS["num_train_epochs"]),
        metadata={"help": "Passes over the forget data. The default preset stops by itself."},
    )
    method: str = field(default="flat", metadata={"help": "The unlearning method.", "choices": list(METHODS)})
    divergence: str = field(
        default="kl",
        metadata={
            "help": "FLAT's f-divergence: Kullback-Leibler, total variation, Jensen-Shannon or Pearson.",
            "choices": list(DIVERGENCES),
        },
    )
    beta: float = field(
        default=_Default(_DEFAULTS["beta"]),
        metadata={"help": "β of a method's formula. By default 0.1; for WGA 1, for SatImp 5 and for UNDIAL 10."},
    )
    gamma: float = field(default=0.0, metadata={"help": "The margin of SimPO and SimNPO."})
    retain_weight: float = field(default=1.0, metadata={"help": "The weight of a method's term on retain data."})
    preset: str | None = field(
        default=None,
        metadata={
            "help": "Values for FLAT's options below: by default 'auto', which needs no tuning, or 'paper'.",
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
    forget_weight: float = field(
        default=_Default(_DEFAULTS["forget_weight"]),
        metadata={"help": "The weight of the forget term: by default 1 in WGA, and 0.1 in SatImp."},
    )
    satimp_beta2: float = field(default=1.0, metadata={"help": "SatImp's power of 1 - p."})
    rmu_layer: int | None = field(
        default=None,
        metadata={"help": "The layer that RMU steers, from 0. By default 7, or the middle if that is sooner."},
    )
    rmu_steering: float = field(default=2.0, metadata={"help": "The length of the vector that RMU steers towards."})
    altpo_answers: int = field(default=5, metadata={"help": "The alternative answers that AltPO writes for each row."})
    pdu_epsilon: float | None = field(
        default=None, metadata={"help": "PDU's bound on the retain loss. By default 0.1 above the original model's."}
    )
    pdu_step_size: float = field(default=1.0, metadata={"help": "How fast PDU's weight on the retain loss changes."})
    pdu_warmup_epochs: float = field(default=5.0, metadata={"help": "The epochs before that weight first changes."})
    run_checks: bool = field(
        default=True, metadata={"help": "End `FLATTrainer.train` with a verdict on what was forgotten and kept."}
    )
    push_anyway: bool = field(
        default=False, metadata={"help": "Upload the model even if its verdict is not a pass, as for a baseline."}
    )

    def __post_init__(self) -> None:
        self._leave_open(*(name for name in _DEFAULTS if isinstance(getattr(self, name), _Default | None)))
        self._check_method()
        self.use_cpu: bool
        on_cpu = self.use_cpu or not torch.accelerator.is_available()
        if on_cpu and self.ddp_backend is None and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            self.use_cpu = True  # or the launched processes would each train alone, and all write one folder
        self.bf16: bool | None
        if self.bf16 is None:
            self.bf16 = not (on_cpu or self.fp16) and is_torch_bf16_gpu_available()
        if on_cpu:
            self.dataloader_pin_memory = False
            if getattr(self, CHECKPOINTING) is None and self.gradient_checkpointing is None:
                setattr(self, CHECKPOINTING, False)
        super().__post_init__()

    def _leave_open(self, *names: str) -> None:
        """Set some fields to the method's defaults."""
        self._open = names
        for name in names:
            setattr(self, name, self._default(name))

    def _default(self, name: str) -> float:
        own = METHODS[self.method].defaults if self.method in METHODS else {}
        return own.get(name, _DEFAULTS[name])

    def left_open(self, name: str) -> bool:
        """Whether the user gave no value for a field whose default depends on the method."""
        return name in getattr(self, "_open", ()) and getattr(self, name) == self._default(name)

    def replaced(self, **changes: Any) -> Self:
        """A copy with other values. `None` leaves a field such as `learning_rate` open again.

        Unlike `dataclasses.replace`, it does not set up the devices anew.
        """
        args = copy.copy(self)
        _set(args, changes)
        still_open = (name for name in _DEFAULTS if name not in changes and self.left_open(name))
        args._leave_open(*still_open, *(name for name in _DEFAULTS if isinstance(getattr(args, name), _Default | None)))
        args._check_method()
        return args

    def for_command(self, rate: float, epochs: float) -> Self:
        """A copy with a command's `rate` and `epochs`, where the method needs them and the user gave none."""
        if method_of(self).stops_by_itself:
            return self
        own = METHODS[self.method].defaults
        defaults = {
            "learning_rate": max(rate, own.get("learning_rate", 0)),
            "num_train_epochs": own.get("num_train_epochs", epochs),
        }
        return self.replaced(**{name: value for name, value in defaults.items() if self.left_open(name)})

    def _check_method(self) -> None:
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
        names = ("forget_weight", "satimp_beta2", "rmu_steering", "pdu_epsilon", "pdu_step_size", "pdu_warmup_epochs")
        if wrong := [name for name in names if not 0 <= (getattr(self, name) or 0) < math.inf]:
            raise InputError(f"`{wrong[0]}` must be a number, 0 or more.")
        check_positive(altpo_answers=self.altpo_answers)


def method_settings(args: DPOConfig) -> dict[str, Any]:
    """The fields of `args` that its method's loss reads."""
    return method_of(args).applied_settings(args, FLATConfig)


def describe(args: DPOConfig) -> str:
    """The method and its preset, for a person."""
    if preset_of(args) == "auto":
        return "FLAT's auto preset, which sets its own pace and stops by itself (--preset paper gives the paper's loss)"
    if method_name(args) == "flat":
        return f"FLAT ({method_settings(args).get('divergence', 'own terms')})"
    return method_of(args).title


def ignored_settings(args: DPOConfig, has_optimizer: bool = False) -> list[str]:
    """Name the fields of `args` that were changed from their default and have no effect on its method."""
    applied = {*_HONOURED, "method", "preset", *method_settings(args), *(f.name for f in fields(TrainingArguments))}
    applied.update(SWITCHES if method_name(args) == "flat" else ())
    applied.difference_update(["label_smoothing_factor", *method_of(args).idle_settings(args, has_optimizer)])
    return [
        f.name
        for f in fields(FLATConfig if isinstance(args, FLATConfig) else DPOConfig)
        if f.name not in applied
        and getattr(args, f.name) != (f.default if f.default_factory is MISSING else f.default_factory())
    ]


def with_lora_targets(model_args: ModelConfig, args: DPOConfig) -> ModelConfig:
    """`model_args`, with an adapter on the modules that the method needs, unless the user named some."""
    targets = method_of(args).lora_targets
    if not targets or model_args.lora_target_modules or model_args.lora_target_parameters:
        return model_args
    return replace(model_args, lora_target_modules=list(targets))


# A trainer shares its `args` with the caller, as in TRL, so these two change it in place.


def fit_to_model(args: DPOConfig, model: PreTrainedModel) -> None:
    """Fill in the settings that depend on the model, and those that FLAT's batches rule out."""
    args.accelerator_config.dispatch_batches = False  # slicing a batch would part chosen from rejected
    args.accelerator_config.even_batches = True  # or a process without a last batch would leave the others waiting
    args.logging_nan_inf_filter = False  # it waits for the device, and such a loss has stopped the run already
    if args.pad_to_multiple_of == "auto":  # TRL pads for cuDNN's attention, which we turn off
        args.pad_to_multiple_of = None
    if args.use_liger_kernel:  # this kernel replaces the forward pass
        args.liger_kernel_config = {**(args.liger_kernel_config or {}), "fused_linear_cross_entropy": False}
    if "image" in model.input_modalities and args.ddp_find_unused_parameters is None:
        # Text leaves a vision tower without gradients, and DDP would wait for them.
        args.ddp_find_unused_parameters = not checkpoints_reentrantly(args)


def fill_in_derived(args: DPOConfig, model: PreTrainedModel, steps_per_epoch: int) -> None:
    """Fill in the settings that the method works out for itself."""
    _set(args, method_of(args).derived_settings(args, model, steps_per_epoch))


def _set(args: DPOConfig, values: dict[str, Any]) -> None:
    for name, value in values.items():
        setattr(args, name, value)
