"""Changes to a model that have been seen to undo unlearning. They alter the model in memory, and save nothing."""

import tempfile
from collections.abc import Sequence
from typing import Any

import torch
from datasets import Dataset
from peft import LoraConfig, get_peft_model
from transformers import PreTrainedModel, PreTrainedTokenizerBase, PrinterCallback, set_seed

from ..config import FLATConfig
from ..methods.auto.layers import derived_rate
from ..trainer import FLATTrainer

_GROUP = 64  # weights that share a scale
_RELEARN_BATCH = 4


@torch.no_grad()
def quantize(model: PreTrainedModel, bits: int) -> None:
    """Round each matrix of the layers to `bits`, to the nearest value (Zhang et al., 2025, arXiv 2410.16454)."""
    ends = (model.get_input_embeddings(), model.get_output_embeddings())
    skipped = {id(weight) for module in ends for weight in module.parameters()}
    most = 2 ** (bits - 1) - 1
    for weight in model.parameters():
        if weight.dim() < 2 or id(weight) in skipped or not weight.is_floating_point():
            continue
        groups = weight.float().reshape(-1, weight.size(-1) if weight.numel() % _GROUP else _GROUP)
        scales = (groups.abs().amax(1) / most).clamp(min=1e-12)
        zeros = torch.zeros_like(scales, dtype=torch.int32)
        weight.copy_(torch.fake_quantize_per_channel_affine(groups, scales, zeros, 0, -most, most).view_as(weight))


def relearn(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, rows: Sequence[dict[str, Any]], steps: int, seed: int
) -> Any:
    """Fine-tune a new adapter on `rows`, and return the model with it."""
    set_seed(seed)
    model = get_peft_model(model, LoraConfig(r=8, lora_alpha=32, target_modules="all-linear", task_type="CAUSAL_LM"))
    with tempfile.TemporaryDirectory() as folder:
        args = FLATConfig(
            folder,
            method="reinforce",
            max_steps=steps,
            learning_rate=derived_rate(model),
            per_device_train_batch_size=_RELEARN_BATCH,
            lr_scheduler_type="constant",
            max_length=None,
            save_strategy="no",
            logging_strategy="no",
            report_to="none",
            disable_tqdm=True,
            use_cpu=model.device.type == "cpu",
            seed=seed,
        )
        trainer = FLATTrainer(
            model,
            args=args,
            train_dataset=Dataset.from_list(list(rows[: steps * _RELEARN_BATCH])),
            processing_class=tokenizer,
        )
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    return trainer.accelerator.unwrap_model(trainer.model, keep_fp32_wrapper=False).eval()
