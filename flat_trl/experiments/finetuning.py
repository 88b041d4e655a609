"""Teaches a model the answers that an experiment then unlearns."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase, Trainer, TrainingArguments

from .. import checks
from ..data.texts import Text
from ..scoring import Scorer
from ..training.step_bar import use_step_bar


class _AnswerTrainer(Trainer):
    """Cross-entropy on the answers. `SFTTrainer` has the same loss, but on a CPU it projects every position."""

    loss_is_scaled_for_ga = True

    def __init__(
        self, model: PreTrainedModel, args: TrainingArguments, texts: list[Text], tokenizer: PreTrainedTokenizerBase
    ) -> None:
        self._scorer = Scorer(model)
        self._texts = texts
        super().__init__(model, args, self._collate, list(range(len(texts))), processing_class=tokenizer)

    @staticmethod
    def _collate(numbers: list[int]) -> dict[str, Tensor]:
        return {"rows": torch.tensor(numbers)}

    def _texts_of(self, batch: dict[str, Tensor]) -> list[Text]:
        return [self._texts[number] for number in batch["rows"].tolist()]

    def get_batch_samples(
        self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device
    ) -> tuple[list[Any], Tensor]:
        batches, _ = super().get_batch_samples(epoch_iterator, num_batches, device)
        tokens = sum(len(text.targets) for batch in batches for text in self._texts_of(batch))
        return batches, self.accelerator.reduce(torch.tensor(float(tokens), device=device), "mean")

    def compute_loss(self, model: PreTrainedModel, inputs: dict[str, Tensor], num_items_in_batch: Tensor) -> Tensor:
        loss = -self._scorer(model, self._texts_of(inputs), self.args.device).log_probs.sum() / num_items_in_batch
        checks.check_loss(loss, self.state.global_step + 1)
        return loss


def finetune(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, texts: list[Text], args: TrainingArguments, folder: Path
) -> None:
    """Train all weights on the targets of `texts`, and save to `folder`, which appears only once it is whole."""
    trainer = _AnswerTrainer(model, args, texts, tokenizer)
    use_step_bar(trainer)
    trainer.train()
    checks.check_weights(trainer.model, trainer.state.global_step)
    model.config.use_cache = True  # `Trainer` turned it off
    trainer.save_model()
    trainer.accelerator.wait_for_everyone()
    if args.should_save and not folder.exists():  # another run may have got there first
        Path(args.output_dir).rename(folder)
    trainer.accelerator.wait_for_everyone()
    trainer.accelerator.free_memory()
