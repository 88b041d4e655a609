"""The preset as a method: what it asks of a trainer, and the settings that it derives."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from accelerate.utils import broadcast_object_list
from transformers import PreTrainedModel
from trl import DPOConfig

from ..base import Method, RunContext
from .layers import derived_rate
from .run import AutoRun
from .settings import Settings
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
        return {"preset": args.preset or "paper", **self.preset.applied()}

    def derived_settings(self, args: DPOConfig, model: PreTrainedModel, steps_per_epoch: int) -> dict[str, Any]:
        derived: dict[str, Any] = {}
        own_optimizer = self.preset.replaces_optimizer(args)
        if own_optimizer and args.max_grad_norm == type(args).max_grad_norm:
            derived["max_grad_norm"] = 0.0  # the optimizer reads no summed gradient
        if not self.stops_by_itself:
            return derived
        if args.left_open("learning_rate"):
            rate = 1.0 if own_optimizer else derived_rate(model)  # for `GaussNewton`, that is no limit
            derived["learning_rate"] = broadcast_object_list([rate])[0]
        if args.left_open("num_train_epochs"):
            derived["num_train_epochs"] = float(max(TUNING.epoch_limit, math.ceil(TUNING.step_limit / steps_per_epoch)))
        if args.lr_scheduler_type == "linear":  # the default, which needs to know where the run ends
            schedule = "constant_with_warmup" if args.warmup_steps else "constant"
            derived["lr_scheduler_type"] = type(args.lr_scheduler_type)(schedule)
        return derived

    def start(self, context: RunContext, settings: Mapping[str, Any]) -> AutoRun:
        return AutoRun(self.preset, context)
