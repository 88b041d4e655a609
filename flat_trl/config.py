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


@dataclass
class FLATConfig(DPOConfig):
    """Settings for `FLATTrainer`: every field of `trl.DPOConfig`, plus the method and its settings.

    These defaults differ from `DPOConfig`'s:

    - `learning_rate=1e-5` and `num_train_epochs=5`, the paper's for Llama-2-7B on TOFU.
    - `bf16` is on only where the device supports it.
    - On a CPU, `activation_checkpointing` and `dataloader_pin_memory` are off.
    """

    learning_rate: float = field(default=1e-5, metadata={"help": "The initial learning rate for AdamW."})
    num_train_epochs: float = field(default=5.0, metadata={"help": "Passes over the forget data."})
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

    def __post_init__(self) -> None:
        self.check_method()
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
        if method_settings(self).get("beta", 1) <= 0 or self.retain_weight < 0:
            raise InputError("`beta` must be above 0, and `retain_weight` 0 or more.")


def method_name(args: DPOConfig) -> str:
    """The method that `args` asks for. A plain `DPOConfig` means FLAT."""
    return getattr(args, "method", FLATConfig.method)


def method_settings(args: DPOConfig) -> dict[str, Any]:
    """The fields of `args` that its method's loss reads."""
    return {name: getattr(args, name, getattr(FLATConfig, name)) for name in METHODS[method_name(args)].settings}


def ignored_settings(args: DPOConfig) -> list[str]:
    """Name the fields of `args` that were changed from their default and have no effect on its method."""
    applied = {*_HONOURED, "method", *method_settings(args), *(f.name for f in fields(TrainingArguments))}
    return [
        f.name
        for f in fields(FLATConfig if isinstance(args, FLATConfig) else DPOConfig)
        if (f.name not in applied or f.name == "label_smoothing_factor")
        and getattr(args, f.name) != (f.default if f.default_factory is MISSING else f.default_factory())
    ]
