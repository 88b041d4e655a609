"""The fields of `FLATConfig` that switch the preset's parts, and the presets' values for them."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from trl import DPOConfig

from ...errors import InputError

CHOICES = {
    "template_term": ("probability", "log"),
    "forget_term": ("probability", "facts"),
    "trained_weights": ("all", "mlp"),
}

SWITCHES = ("template_term", "forget_term", "anchor_weight", "trained_weights", "auto_stop")


def preset_of(args: DPOConfig) -> str | None:
    """Only FLAT has one. A plain `DPOConfig` gets the default."""
    return getattr(args, "preset", None) or "auto" if getattr(args, "method", "flat") == "flat" else None


@dataclass(frozen=True)
class Settings:
    """`FLATConfig`'s fields of the same names, with the paper's values."""

    template_term: str = "probability"
    forget_term: str = "probability"
    anchor_weight: float = 0.0
    anchor_samples: int = 256
    trained_weights: str = "all"
    auto_stop: bool = False
    drift_budget: float = 0.5
    divergence: str = "kl"

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in allowed:
                raise InputError(f"Unknown {name} {getattr(self, name)!r}. Use one of: {', '.join(allowed)}.")
        if not (0 <= self.anchor_weight < math.inf and self.anchor_samples >= 1 and self.drift_budget > 0):
            raise InputError("`anchor_weight` must be 0 or more, and `anchor_samples` and `drift_budget` above 0.")

    @classmethod
    def of(cls, args: DPOConfig) -> "Settings":
        """The preset's values, but for those that `args` sets."""
        if (preset := preset_of(args)) is None:
            return cls()
        given = {field.name: getattr(args, field.name, None) for field in fields(cls)}
        return replace(PRESETS[preset], **{k: v for k, v in given.items() if v is not None})

    @property
    def in_use(self) -> bool:
        return any(getattr(self, name) != getattr(Settings, name) for name in SWITCHES)

    def replaces_optimizer(self, args: DPOConfig) -> bool:
        """Whether `GaussNewton` takes the place of `optim`. Without `auto_stop`, it takes only that of AdamW.

        It needs all trained weights preconditioned, and a loss whose gradient does not vanish far from its best.
        DeepSpeed lets no optimizer see a matrix whole.
        """
        is_preconditioned = self.anchor_weight > 0 and self.trained_weights == "mlp"
        is_steep = (self.template_term, self.forget_term) == ("log", "facts")
        is_free = self.auto_stop or args.optim in ("adamw_torch", "adamw_torch_fused")
        return is_preconditioned and is_steep and is_free and getattr(args, "deepspeed_plugin", None) is None

    def applied(self) -> dict[str, Any]:
        """The settings that have an effect."""
        applies = {
            **dict.fromkeys(SWITCHES, self.in_use),
            "anchor_samples": self.anchor_weight > 0,
            "drift_budget": self.auto_stop,
            "divergence": True,
        }
        return {name: getattr(self, name) for name, used in applies.items() if used}


PRESETS = {
    "paper": Settings(),
    "auto": Settings(
        template_term="log", forget_term="facts", anchor_weight=30.0, trained_weights="mlp", auto_stop=True
    ),
}
