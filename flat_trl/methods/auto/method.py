"""The preset as a method: what it asks of a trainer, and the settings that it derives."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from accelerate.utils import broadcast_object_list
from transformers import PreTrainedModel, SchedulerType
from trl import DPOConfig

from ..base import Method, RunContext
from .layers import derived_rate
from .run import AutoRun
from .settings import Settings, preset_of
from .tuning import TUNING


@dataclass(frozen=True)
class AutoMethod(Method):
    preset: Settings = field(default_factory=Settings)

    @classmethod
    def of(cls, flat: Method, preset: Settings) -> "AutoMethod":
        return cls(
            flat.title,
            flat.summary,
            flat.loss,
            flat.parts,
            takes_retain=preset.anchor_weight > 0,
            takes_holdout=preset.forget_term == "facts",
            reads_all_rows=True,
            stops_by_itself=preset.auto_stop,
            shares_template=preset.template_term == "log",
            needs_whole_matrices=preset.anchor_weight > 0,
            lora_targets=("all-linear",) if preset.trained_weights == "mlp" else (),
            preset=preset,
        )

    def applied_settings(self, args: DPOConfig, defaults: type[DPOConfig]) -> dict[str, Any]:
        return {"preset": preset_of(args), **self.preset.applied()}

    def idle_settings(self, args: DPOConfig, has_optimizer: bool) -> list[str]:
        names = []
        if self.stops_by_itself:
            names += ["learning_rate", "num_train_epochs", "warmup_steps"]
            names += ["lr_scheduler_type"] * (args.lr_scheduler_type != "constant")
        if self.preset.replaces_optimizer(args) and not has_optimizer:
            names += ["weight_decay", "max_grad_norm", *["optim"] * self.stops_by_itself]
        return names

    def derived_settings(self, args: DPOConfig, model: PreTrainedModel, steps_per_epoch: int) -> dict[str, Any]:
        """A script that was written for DPO has a pace and a length that would leave the facts in place."""
        if not self.stops_by_itself:
            return {}
        epochs = max(TUNING.epoch_limit, math.ceil(TUNING.step_limit / steps_per_epoch))
        derived = {
            "num_train_epochs": float(TUNING.erasing_epochs + epochs),
            "lr_scheduler_type": SchedulerType.CONSTANT,
            "warmup_steps": 0,
        }
        if not self.preset.replaces_optimizer(args):
            derived["learning_rate"] = broadcast_object_list([derived_rate(model)])[0]
        return derived

    def start(self, context: RunContext, settings: Mapping[str, Any]) -> AutoRun:
        return AutoRun(self.preset, context)
