"""Reads a model's weights: all of them, and with no download of code."""

import re
import warnings
from typing import Any

from transformers import PreTrainedModel

from .._trl import create_model_from_path
from ..errors import InputError

_DRAFT_COUNT = re.compile(r"num_(mtp_layers|mtp_modules|nextn_predict_layers)|mtp_num_(hidden_)?layers")


def read_weights(name: str, architecture: type | None = None, **options: Any) -> PreTrainedModel:
    """As TRL's trainers do, with the `options` of `from_pretrained`.

    Unless told otherwise, transformers would fetch kernels from the Hub on a GPU, some without a backward pass. It
    would also give random values to the weights that it does not find.
    """
    model, report = create_model_from_path(
        name, architecture, **{"use_kernels": False, **options}, output_loading_info=True
    )
    if missing := sorted(report["missing_keys"]):
        unused = sorted(report["unexpected_keys"])
        raise InputError(
            f"{name} lacks {len(missing)} of the model's weights, such as {missing[0]}. "
            + (f"It has other names, such as {unused[0]}. " if unused else "")
            + "Save the model again with `save_pretrained`, outside any wrapper such as that of `torch.compile`."
        )
    keep_trainable_format(model)
    return model


def keep_trainable_format(model: PreTrainedModel) -> None:
    """On some CPUs, bitsandbytes would repack 4-bit weights at the first evaluation, for a kernel with no gradient."""
    for module in model.modules():
        if hasattr(module, "support_avx512bf16_for_cpu"):
            module.support_avx512bf16_for_cpu = False


def drop_draft_layers(model: PreTrainedModel) -> None:
    """Take layers for multi-token prediction out of the configuration, since transformers has not loaded them.

    They are not copied to the result: they were trained on the same text, and are not unlearned.
    """
    config = model.config.get_text_config()
    counts = [name for name, value in vars(config).items() if _DRAFT_COUNT.fullmatch(name) and value]
    if counts and not any("mtp" in name for name, _ in model.named_parameters()):
        vars(config).update(dict.fromkeys(counts, 0))
        warnings.warn(
            "The model's layers for multi-token prediction cannot be unlearned, so the result has none. Serve it "
            "without that kind of speculative decoding.",
            stacklevel=2,
        )
