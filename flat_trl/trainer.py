"""`FLATTrainer`: `DPOTrainer`'s interface with FLAT's loss."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeAlias

import torch
from datasets import Dataset, IterableDataset
from peft import PeftConfig, PeftModel
from torch import Tensor
from torch.utils.data import DataLoader
from transformers import (
    BitsAndBytesConfig,
    EvalPrediction,
    PreTrainedModel,
    PreTrainedTokenizerBase,
    ProcessorMixin,
    TrainerCallback,
    set_seed,
)
from transformers.trainer_utils import EvalLoopOutput, TrainOutput
from trl import DPOConfig
from trl.models import get_act_offloading_ctx_manager

from . import checks, models
from ._trl import DataCollatorForPreference
from .config import FLATConfig
from .data.batches import count_rows, read_batch
from .data.encoding import Encoder
from .data.lengths import Limits
from .data.preference import TOKEN_COLUMNS, prepare_dataset
from .errors import InputError
from .losses import flat_loss
from .publishing.card import TAGS
from .publishing.trainer import PublishingTrainer
from .scoring import Scorer
from .training_log import Totals, row_values

logger = logging.getLogger(__name__)

Rows: TypeAlias = Dataset | IterableDataset


class FLATTrainer(PublishingTrainer):
    """Unlearns with FLAT (Wang et al., 2025). It takes `trl.DPOTrainer`'s arguments, in the same order.

    In each row, `rejected` is the answer to forget and `chosen` is a template to say instead. No reference model is
    loaded or copied.

    Args:
        model: A Hub name, a folder, a `PreTrainedModel` or a `PeftModel`.
        ref_model: Ignored, with a warning.
        args: A `FLATConfig`, or a `DPOConfig`, which trains with the KL divergence.
        data_collator: Turns rows of `prompt_ids`, `chosen_ids` and `rejected_ids` into `input_ids`, `attention_mask`
            and `completion_mask`, with the chosen texts first. It may pad on either side.
        train_dataset: Preference rows: standard or conversational, with an explicit or an implicit prompt.
        eval_dataset: The same, or a dict of such data sets.
        processing_class: The tokenizer or processor. By default, the one saved with the model.
        compute_metrics: Gets the logits and `input_ids` of the chosen and rejected texts, as in `DPOTrainer`.
        callbacks: As in `transformers.Trainer`.
        optimizers: As in `transformers.Trainer`.
        quantization_config: How to quantize a model that is given by name.
        peft_config: Train a new adapter in place of the weights.
        retain_dataset: FLAT needs none. Ignored, with a warning.
    """

    loss_is_scaled_for_ga = True  # `compute_loss` divides by the rows of the whole update

    def __init__(
        self,
        model: str | os.PathLike[str] | PreTrainedModel | PeftModel,
        ref_model: PreTrainedModel | None = None,
        args: FLATConfig | DPOConfig | None = None,
        data_collator: Callable[[list[dict[str, Any]]], Any] | None = None,
        train_dataset: Rows | None = None,
        eval_dataset: Rows | dict[str, Rows] | None = None,
        processing_class: PreTrainedTokenizerBase | ProcessorMixin | None = None,
        compute_metrics: Callable[[EvalPrediction], dict[str, float]] | None = None,
        callbacks: list[TrainerCallback] | None = None,
        optimizers: tuple[torch.optim.Optimizer | None, torch.optim.lr_scheduler.LRScheduler | None] = (None, None),
        quantization_config: BitsAndBytesConfig | None = None,
        peft_config: PeftConfig | None = None,
        retain_dataset: Rows | None = None,
    ) -> None:
        name = model if isinstance(model, str | os.PathLike) else None
        if args is None:
            args = FLATConfig(f"{Path(name or model.config.name_or_path).name or 'model'}-FLAT")  # type: ignore[union-attr]
        unused = {
            "ref_model": ref_model,
            "retain_dataset": retain_dataset,
            "model_init_kwargs": None if name else getattr(args, "model_init_kwargs", None),
        }
        checks.check_settings(args, [key for key, value in unused.items() if value is not None])
        if train_dataset is None:
            raise InputError("`train_dataset` is required: the rows to forget.")

        set_seed(args.seed)  # before a new adapter draws its weights
        loaded = models.load_model(model, args, quantization_config)
        if processing_class is None:
            revision = (args.model_init_kwargs or {}).get("revision") if name else None
            processing_class = models.load_processing_class(loaded, args.trust_remote_code, revision)
        self._encoder = Encoder(processing_class)
        models.set_pad_token(loaded, self._encoder.tokenizer, args.pad_token)
        _settle(args, loaded)

        if data_collator is None:
            data_collator = DataCollatorForPreference(
                self._encoder.tokenizer.pad_token_id, args.max_length, args.truncation_mode, args.pad_to_multiple_of
            )
        self._limits = Limits(
            getattr(data_collator, "max_length", args.max_length),
            getattr(data_collator, "truncation_mode", None) or args.truncation_mode,
            models.context_limit(loaded.config),
        )
        self._num_proc = args.dataset_num_proc
        train_dataset = self._prepare(train_dataset, "train_dataset")
        checks.check_coverage(args, len(train_dataset) if isinstance(train_dataset, Dataset) else None)
        if isinstance(eval_dataset, dict):
            eval_dataset = {key: self._prepare(rows, f"eval_dataset[{key!r}]") for key, rows in eval_dataset.items()}
        elif eval_dataset is not None:
            eval_dataset = self._prepare(eval_dataset, "eval_dataset")

        # PEFT changes the model in place, so this waits until the data is known to be good.
        loaded = models.ready_adapter(loaded, peft_config, args)
        if args.disable_dropout:
            models.disable_dropout(loaded)
        loaded.add_model_tags(TAGS)
        self.ref_model = None
        self._divergence = getattr(args, "divergence", FLATConfig.divergence)
        self._router_weight = models.router_loss_weight(loaded.config, args.router_aux_loss_coef)
        self._scorer = Scorer(
            loaded, args.pad_to_multiple_of, self._router_weight != 0, whole_logits=args.torch_compile
        )
        logger.info("Scoring path: %s.", self._scorer.support)

        super().__init__(
            model=loaded,
            args=args,
            data_collator=data_collator,
            train_dataset=train_dataset,
            eval_dataset=eval_dataset,
            processing_class=processing_class,
            compute_metrics=compute_metrics,
            callbacks=callbacks,
            optimizers=optimizers,
        )
        checks.check_devices(args, self.accelerator)
        self._signature_columns = list(TOKEN_COLUMNS)  # what `remove_unused_columns` keeps
        offload = args.activation_offloading and args.device.type != "cpu"  # on a CPU they are there already
        self._offloading = get_act_offloading_ctx_manager(self.model) if offload else nullcontext()
        self._train_totals, self._eval_totals = Totals(), Totals()
        self._tokens_seen = 0

    def _prepare(self, dataset: Rows, source: str) -> Rows:
        return prepare_dataset(dataset, source, self._encoder, self._limits, self._num_proc)

    # Training

    def get_batch_samples(
        self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device
    ) -> tuple[list[Any], Tensor]:
        """Return one update's batches, and their rows for each process: a short batch must not weigh as a full one."""
        batches, _ = super().get_batch_samples(epoch_iterator, num_batches, device)
        rows = torch.tensor(sum(map(count_rows, batches)), dtype=torch.float32, device=device)
        return batches, self.accelerator.reduce(rows, "mean")

    def compute_loss(
        self,
        model: torch.nn.Module,
        inputs: dict[str, Any],
        return_outputs: bool = False,
        num_items_in_batch: Tensor | int | None = None,
    ) -> Tensor | tuple[Tensor, Any]:
        """Return FLAT's loss in float32: the sum over the rows, divided by `num_items_in_batch` or by their number.

        `return_outputs` costs a second forward pass, since the loss never builds the logits of all positions.
        """
        texts, extra_inputs = read_batch(inputs)
        scores = self._scorer(model, texts, inputs["input_ids"].device, extra_inputs)
        chosen, rejected = scores.mean_probs.chunk(2)
        losses = flat_loss(chosen, rejected, self._divergence)
        if scores.aux_loss is not None:
            losses = losses + self._router_weight * scores.aux_loss
        loss = losses.sum() / (len(losses) if num_items_in_batch is None else num_items_in_batch)

        if model.training:
            checks.check_loss(loss, self.state.global_step + 1)
            self._train_totals.add(row_values(scores, losses))
            self._tokens_seen += sum(len(text.ids) for text in texts)
        else:
            self._eval_totals.add(row_values(scores, losses), self.accelerator.gather_for_metrics)
        if not return_outputs:
            return loss
        with torch.no_grad():
            padded = {key: inputs[key] for key in ("input_ids", "attention_mask", *extra_inputs)}
            return loss, model(**padded, use_cache=False)

    def training_step(self, *args: Any, **kwargs: Any) -> Tensor:
        with self._offloading:
            return super().training_step(*args, **kwargs)

    def train(self, *args: Any, **kwargs: Any) -> TrainOutput:
        """As `Trainer.train`. Raises `FloatingPointError` if the loss or a weight stops being finite."""
        output = super().train(*args, **kwargs)
        checks.check_weights(self.model, self.state.global_step)
        return output

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if "loss" in logs or "train_loss" in logs:  # lines that every process logs together
            means = self._train_totals.pop(self.accelerator.reduce)
            if means:
                del means["loss"]
                tokens = self.accelerator.reduce(torch.tensor(self._tokens_seen, device=self.args.device))
                logs.update(means, num_tokens=int(tokens))
        super().log(logs, start_time)

    # Evaluation

    def get_eval_dataloader(self, eval_dataset: str | Rows | None = None) -> DataLoader[Any]:
        if not (eval_dataset is None or isinstance(eval_dataset, str) or eval_dataset is self.eval_dataset):
            eval_dataset = self._prepare(eval_dataset, "eval_dataset")
        return super().get_eval_dataloader(eval_dataset)

    def get_test_dataloader(self, test_dataset: Rows) -> DataLoader[Any]:
        return super().get_test_dataloader(self._prepare(test_dataset, "test_dataset"))

    def prediction_step(
        self,
        model: torch.nn.Module,
        inputs: dict[str, Any],
        prediction_loss_only: bool,
        ignore_keys: list[str] | None = None,
    ) -> tuple[Any, Tensor | None, Tensor | None]:
        inputs = self._prepare_inputs(inputs)
        with torch.no_grad(), self.compute_loss_context_manager():
            if prediction_loss_only:
                return self.compute_loss(model, inputs), None, None
            loss, outputs = self.compute_loss(model, inputs, return_outputs=True)
        return loss, outputs.logits, inputs["input_ids"]

    def evaluation_loop(
        self,
        dataloader: DataLoader[Any],
        description: str,
        prediction_loss_only: bool | None = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
    ) -> EvalLoopOutput:
        self._eval_totals = Totals()
        self.gather_function = self._gather_pairs
        output = super().evaluation_loop(dataloader, description, prediction_loss_only, ignore_keys, metric_key_prefix)
        output.metrics.update({f"{metric_key_prefix}_{name}": v for name, v in self._eval_totals.pop().items()})
        return output

    def _gather_pairs(self, values: Tensor) -> Tensor:
        """Gather by row. Accelerate trims the last batch to its number of rows, and each row has two texts."""
        if values.dim() < 2:  # the losses
            return self.accelerator.gather_for_metrics(values)
        return torch.cat(self.accelerator.gather_for_metrics(values.chunk(2)))


def _settle(args: DPOConfig, model: Any) -> None:
    """Fill in the settings that depend on the model, and those that FLAT's batches rule out."""
    args.accelerator_config.dispatch_batches = False  # slicing a batch would part chosen from rejected
    if args.pad_to_multiple_of == "auto":  # still so only where cuDNN's attention keeps a graph for each shape
        args.pad_to_multiple_of = 128 if model.config.get_text_config()._attn_implementation == "sdpa" else None
    if args.use_liger_kernel:  # this kernel replaces the forward pass
        args.liger_kernel_config = {**(args.liger_kernel_config or {}), "fused_linear_cross_entropy": False}
    if "image" in model.input_modalities and args.ddp_find_unused_parameters is None:
        # Text leaves a vision tower without gradients, and DDP would wait for them.
        args.ddp_find_unused_parameters = not (args.activation_checkpointing_kwargs or {}).get("use_reentrant")
