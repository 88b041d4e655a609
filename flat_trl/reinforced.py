"""Unlearning by way of a reinforced model: the original, trained on with `FLATConfig(method="reinforce")`."""

from typing import Any

import torch
from accelerate.utils import is_peft_model
from torch import Tensor
from transformers import LogitsProcessorList, PreTrainedModel
from transformers.modeling_outputs import CausalLMOutput

from .errors import InputError

__all__ = ["WhoIsHarryPotter", "subtract_task_vector"]

_LEAST = 1e-10  # in place of a probability that the subtraction takes below 0


@torch.no_grad()
def subtract_task_vector(original: PreTrainedModel, reinforced: PreTrainedModel, alpha: float = 1.0) -> Any:
    """Set the weights of `original` to `original - alpha * (reinforced - original)`, and return it.

    The method is that of Ilharco et al. (2023). Merge any adapter first.
    """
    ours = dict(original.named_parameters())
    theirs = dict(reinforced.named_parameters())
    same = {name: weight.shape for name, weight in ours.items()} == {name: w.shape for name, w in theirs.items()}
    if is_peft_model(reinforced) or not same or not all(weight.is_floating_point() for weight in ours.values()):
        raise InputError("A task vector needs two unquantized models of one architecture. Merge any adapter first.")
    for name, weight in ours.items():
        weight.copy_(torch.lerp(weight.float(), theirs[name].to(weight.device).float(), -alpha))
    return original


class WhoIsHarryPotter(torch.nn.Module):
    """Predicts `p_original - alpha * (p_reinforced - p_original)` (Eldan and Russinovich, 2023).

    That can be negative, so it is cut off just above 0 and normalised again. No weights change: this is a way of
    decoding, for measuring with `flat_trl.evaluation`, and whoever has the original model has everything.
    """

    def __init__(self, original: PreTrainedModel, reinforced: PreTrainedModel, alpha: float = 1.0) -> None:
        super().__init__()
        self.original = original
        self.reinforced = reinforced
        self.alpha = alpha
        self.config = original.config
        self.generation_config = original.generation_config
        self.eval()

    @property
    def device(self) -> torch.device:
        return self.original.device

    @property
    def dtype(self) -> torch.dtype:
        return self.original.dtype

    def _mixed(self, original: Tensor, reinforced: Tensor) -> Tensor:
        mixed = torch.lerp(
            original.float().softmax(-1), reinforced.to(original.device).float().softmax(-1), -self.alpha
        )
        return mixed.clamp_(min=_LEAST).log_().log_softmax(-1)

    def forward(self, input_ids: Tensor, attention_mask: Tensor | None = None, **_: Any) -> CausalLMOutput:
        """The `logits` are log-probabilities."""
        inputs = {"input_ids": input_ids, "attention_mask": attention_mask, "use_cache": False}
        return CausalLMOutput(logits=self._mixed(self.original(**inputs).logits, self.reinforced(**inputs).logits))

    @torch.no_grad()
    def generate(self, input_ids: Tensor, attention_mask: Tensor | None = None, **options: Any) -> Tensor:
        """As the original model's `generate`, greedy or sampled. The reinforced model keeps a cache of its own."""
        if options.get("num_beams", 1) > 1 or options.get("num_return_sequences", 1) > 1:
            raise InputError("Who's Harry Potter decoding gives one sequence for each prompt, without beams.")
        mask = torch.ones_like(input_ids) if attention_mask is None else attention_mask
        cache = None

        def mix(ids: Tensor, scores: Tensor) -> Tensor:
            nonlocal cache
            seen = torch.nn.functional.pad(mask, (0, ids.size(1) - mask.size(1)), value=1)
            new = slice(None) if cache is None else slice(-1, None)
            outputs = self.reinforced(
                input_ids=ids[:, new],
                attention_mask=seen,
                position_ids=(seen.cumsum(1) - 1).clamp(min=0)[:, new],
                cache=cache,
                use_cache=True,
                logits_to_keep=1,
            )
            cache = outputs.get("cache")
            return self._mixed(scores, outputs.logits[:, -1])

        processors = LogitsProcessorList([mix, *options.pop("logits_processor", ())])
        return self.original.generate(input_ids, attention_mask=mask, logits_processor=processors, **options)
