"""The recipe's settings: the presets, and the learning rate and the length that they derive."""

import math
import re
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from accelerate.utils import is_peft_model

from ..errors import InputError

CHOICES = {
    "template_term": ("probability", "log"),
    "forget_term": ("probability", "facts"),
    "trained_weights": ("all", "mlp"),
}

SWITCHES = ("template_term", "forget_term", "anchor_weight", "trained_weights", "auto_stop")
_MLP = re.compile(r"(^|\.)(mlp|feed_forward|ffn|fc[12]|block_sparse_moe)\.")
_RATE = 0.046  # times the size of a weight, over the root of the model's width
_LORA_GAIN = 160.0  # over `lora_alpha`
_MOST_EPOCHS, _MOST_STEPS = 30, 200  # whichever is longer


@dataclass(frozen=True)
class Settings:
    """`FLATConfig`'s fields of the same names, with the paper's values."""

    template_term: str = "probability"
    forget_term: str = "probability"
    anchor_weight: float = 0.0
    anchor_samples: int = 384
    trained_weights: str = "all"
    auto_stop: bool = False
    drift_budget: float = 0.5
    divergence: str = "kl"
    retain_weight: float = 1.0

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in allowed:
                raise InputError(f"Unknown {name} {getattr(self, name)!r}. Use one of: {', '.join(allowed)}.")
        if not (0 <= self.anchor_weight < math.inf and self.anchor_samples >= 1 and self.drift_budget > 0):
            raise InputError("`anchor_weight` must be 0 or more, and `anchor_samples` and `drift_budget` above 0.")

    @classmethod
    def of(cls, args: Any) -> "Settings":
        """The preset's values, but for those that `args` sets. Only FLAT has any."""
        if getattr(args, "method", None) != "flat":
            return cls()
        given = {field.name: getattr(args, field.name) for field in fields(cls)}
        return replace(PRESETS[args.preset or "paper"], **{k: v for k, v in given.items() if v is not None})

    @property
    def in_use(self) -> bool:
        return any(getattr(self, name) != getattr(Settings, name) for name in SWITCHES)

    def applied(self) -> dict[str, Any]:
        """The settings that have an effect."""
        applies = {
            **dict.fromkeys(SWITCHES, self.in_use),
            "anchor_samples": self.anchor_weight > 0,
            "drift_budget": self.auto_stop,
            "divergence": "probability" in (self.template_term, self.forget_term),
            "retain_weight": self.anchor_weight > 0,
        }
        return {name: getattr(self, name) for name, used in applies.items() if used}

    @property
    def needs_level(self) -> bool:
        """Whether anything asks how unseen text scores."""
        return self.auto_stop or self.forget_term == "facts"


PRESETS = {
    "paper": Settings(),
    "auto": Settings(
        template_term="log", forget_term="facts", anchor_weight=12.0, trained_weights="mlp", auto_stop=True
    ),
}


def fill_in(args: Any, rate: float, epochs: float) -> None:
    """Give a command's default `rate` and `epochs` to a run that does not find its own."""
    for name, value in (("learning_rate", rate), ("num_train_epochs", epochs)):
        if args.left_open(name) and not Settings.of(args).auto_stop:
            setattr(args, name, value)


def with_lora_targets(model_args: Any, args: Any) -> Any:
    """A `ModelConfig` whose adapter reaches the MLPs if those are to move. PEFT's default leaves them out."""
    if (
        Settings.of(args).trained_weights != "mlp"
        or model_args.lora_target_modules
        or model_args.lora_target_parameters
    ):
        return model_args
    return replace(model_args, lora_target_modules=["all-linear"])


def mlp_weights(model: Any) -> dict[str, Any]:
    """The matrices of the feed-forward layers, or of all layers in a model that has none."""
    inner = {
        name: weight
        for name, weight in model.named_parameters()
        if len(getattr(weight, "ds_shape", weight.shape)) > 1 and re.search(r"\.\d+\.", name) and "lora_" not in name
    }
    return {name: weight for name, weight in inner.items() if _MLP.search(name)} or inner


def derived_rate(model: Any) -> float:
    """A rate at which AdamW changes a layer's output by about the same share, whatever the model.

    A step moves every weight by about the rate, so its effect grows with the width and shrinks with the weights' size.
    """
    config = model.config.get_text_config()
    sizes = [size for weight in mlp_weights(model).values() if (size := _size_of(weight))]
    size = sorted(sizes)[len(sizes) // 2] if sizes else getattr(config, "initializer_range", 0.02)
    rate = _RATE * size / math.sqrt(config.hidden_size)
    if is_peft_model(model):
        adapter = model.active_peft_config
        scale = getattr(adapter, "lora_alpha", 16) * (adapter.r**0.5 if getattr(adapter, "use_rslora", False) else 1)
        rate *= _LORA_GAIN / scale
    return float(f"{rate:.2g}")


def _size_of(weight: Any) -> float:
    """The root mean square of a matrix's first values, or 0 if this process does not have them."""
    values = getattr(weight, "ds_tensor", weight).detach()
    if values.is_meta or not values.numel():
        return 0.0
    if getattr(weight, "quant_state", None) is not None:
        from bitsandbytes.functional import dequantize_4bit

        values = dequantize_4bit(values, weight.quant_state)
    elif not values.is_floating_point():
        return 0.0
    return float(torch.flatten(values)[: 2**20].float().square().mean().sqrt())


def most_epochs(steps_per_epoch: int) -> float:
    """The limit of a run that stops by itself."""
    return float(max(_MOST_EPOCHS, math.ceil(_MOST_STEPS / steps_per_epoch)))
