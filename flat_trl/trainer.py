"""`FLATTrainer`: `DPOTrainer`'s interface with FLAT's loss."""

import logging
import math
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from statistics import fmean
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
    PrinterCallback,
    ProcessorMixin,
    ProgressCallback,
    TrainerCallback,
    set_seed,
)
from transformers.trainer_utils import EvalLoopOutput, TrainOutput, rotate_checkpoints
from trl import DPOConfig
from trl.models import get_act_offloading_ctx_manager

from . import checks
from ._trl import DataCollatorForPreference
from .auditing.functions import audit
from .config import FLATConfig, fill_in_derived, fit_to_model, method_settings
from .data.batches import COUNTED, FIRST_POSITION, count_rows, read_batch
from .data.lengths import Limits
from .data.preference import TOKEN_COLUMNS, prepare_dataset, with_placeholder, without_tokens
from .data.sampling import evenly_spaced
from .data.shards import Shard
from .data.tokenization import Encoder
from .errors import InputError
from .inference.runner import Runner
from .methods import method_name, method_of
from .methods.auto.layers import reshard
from .methods.auto.stopping import Progress
from .methods.base import RunContext, RunData
from .models import preparing
from .models.context import position_limit
from .models.loaded import Name
from .models.products import fast_products
from .models.weights import drop_draft_layers
from .publishing.card import TAGS
from .publishing.trainer import PublishingTrainer
from .scoring import Scorer
from .templates.rows import templates_of
from .training import checkpoints, reference
from .training.checking import RunChecks, log_end, stages_printed
from .training.log import Totals, row_values
from .training.objective import Objective
from .training.optimizer import CompensatedAdamW
from .training.retain import RetainRows
from .training.step_bar import EstimatedProgress
from .training.streams import stream_loader
from .verdict.examination import Examination, Score
from .verdict.result import Result

logger = logging.getLogger(__name__)

Rows: TypeAlias = Dataset | IterableDataset

_MAX_RETAIN_ROWS = 2000  # for a method that reads all rows before training
_MAX_HOLDOUT_ROWS = _MAX_CHECKED_ROWS = 200


class FLATTrainer(PublishingTrainer):
    """Unlearns with FLAT (Wang et al., 2025). It takes `trl.DPOTrainer`'s arguments, in the same order.

    In each row, `rejected` is the answer to forget and `chosen` is a template to say instead. FLAT loads and copies no
    reference model. `FLATConfig.method` selects another method in its place.

    Args:
        model: A Hub name, a folder, a `PreTrainedModel` or a `PeftModel`.
        ref_model: The original model, for a method that compares with it. Seldom needed; FLAT ignores it.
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
        retain_dataset: Rows of `prompt` and `completion`, for a method or a preset that keeps them.
        holdout_dataset: Such rows that the model never saw. They tell the `auto` preset how far to go.
        evaluation: Your own part of the verdict: such rows that must still be answered, or a function that gives the
            model a score, which may fall by 5%. Nothing trains on it.
    """

    _name = "FLAT"
    _tag_names = TAGS
    _signature_columns: list[str]

    def __init__(
        self,
        model: str | os.PathLike[str] | PreTrainedModel | PeftModel,
        ref_model: str | PreTrainedModel | None = None,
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
        holdout_dataset: Dataset | None = None,
        evaluation: Dataset | Score | None = None,
    ) -> None:
        name = model if isinstance(model, str | os.PathLike) else None
        if args is None:
            args = FLATConfig(f"{Path(name or model.config.name_or_path).name or 'model'}-FLAT")  # type: ignore[union-attr]
        self._method = method = method_of(args)
        compares = method.needs_reference or method.runs_original
        has_optimizer = optimizers[0] is not None
        unused = {
            "ref_model": None if compares else ref_model,
            "retain_dataset": None if method.uses_retain else retain_dataset,
            "holdout_dataset": None if method.takes_holdout else holdout_dataset,
            "model_init_kwargs": None if name else getattr(args, "model_init_kwargs", None),
        }
        checks.check_settings(args, [key for key, value in unused.items() if value is not None], has_optimizer)
        if not (evaluation is None or callable(evaluation) or isinstance(evaluation, Dataset)):
            raise TypeError(
                f"`evaluation` must be a `datasets.Dataset` or a function, not {type(evaluation).__name__}."
            )
        checks.check_overrides(type(self))
        checks.check_data(args, train_dataset, retain_dataset)

        set_seed(args.seed)  # before a new adapter draws its weights
        loaded = preparing.load_model(model, args, quantization_config)
        if processing_class is None:
            revision = (args.model_init_kwargs or {}).get("revision") if name else None
            processing_class = preparing.load_processing_class(loaded, args.trust_remote_code, revision)
        self._encoder = Encoder(processing_class)
        preparing.set_pad_token(loaded, self._encoder.tokenizer, args.pad_token)
        fit_to_model(args, loaded)

        own_collator = DataCollatorForPreference(
            self._encoder.tokenizer.pad_token_id, args.max_length, args.truncation_mode, args.pad_to_multiple_of
        )
        data_collator = own_collator if data_collator is None else data_collator
        self._limits = Limits(
            getattr(data_collator, "max_length", args.max_length),
            getattr(data_collator, "truncation_mode", None) or args.truncation_mode,
            position_limit(loaded.config),
        )
        self._num_proc = args.dataset_num_proc
        train_dataset = self._prepare(train_dataset, "train_dataset")
        checks.check_coverage(args, len(train_dataset) if isinstance(train_dataset, Dataset) else None)
        if isinstance(eval_dataset, dict):
            eval_dataset = {key: self._prepare(rows, f"eval_dataset[{key!r}]") for key, rows in eval_dataset.items()}
        elif eval_dataset is not None:
            eval_dataset = self._prepare(eval_dataset, "eval_dataset")
        retain = holdout = None
        if method.uses_retain and retain_dataset is not None:
            retain = RetainRows(retain_dataset, self._prepare, own_collator, args.seed)
        if method.takes_holdout and holdout_dataset is not None:
            holdout = RetainRows(holdout_dataset, self._prepare, own_collator, args.seed, "holdout_dataset")
        if isinstance(evaluation, Dataset):
            evaluation = RetainRows(evaluation, self._prepare, own_collator, args.seed, "evaluation").rows
        self._evaluation, self._kept = evaluation, retain and retain.rows
        self._source = name or loaded.config.name_or_path

        # PEFT changes the model in place, so this waits until the data is known to be good.
        loaded = preparing.ready_adapter(loaded, peft_config, args)
        if args.disable_dropout:
            preparing.disable_dropout(loaded)
        checks.check_adapter(loaded, args)
        drop_draft_layers(loaded)
        loaded.add_model_tags(TAGS)
        router_weight = preparing.router_loss_weight(loaded.config, args.router_aux_loss_coef)
        whole_logits = args.torch_compile or method.needs_kl or method.needs_logits
        scorer = Scorer(loaded, args.pad_to_multiple_of, router_weight != 0, whole_logits=whole_logits)
        logger.info("Scoring path: %s.", scorer.support)

        self.ref_model = None
        streams = any(isinstance(rows, IterableDataset) for rows in _all_sets(train_dataset, eval_dataset))
        if compares and ref_model is not None and ref_model is not loaded:
            self.ref_model = preparing.load_model(ref_model, args)
        elif compares and (method.runs_original or streams) and not preparing.adapter_is_blank(loaded):
            self.ref_model = (
                preparing.load_model(model, args, quantization_config) if name else reference.copy_of(loaded)
            )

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
        self._set_signature_columns_if_needed()
        self.model_accepts_loss_kwargs = False  # as in `DPOTrainer`, so a term that a subclass adds weighs the same
        # What scripts and subclasses read of a `DPOTrainer`
        self.beta = args.beta
        self.loss_types = args.loss_type
        self.padding_free = False
        self.aux_loss_enabled = router_weight != 0
        self.router_aux_loss_coef = router_weight
        self._tokenizer = self._encoder.tokenizer
        self._metrics: dict[str, dict[str, list[float]]] = {"train": defaultdict(list), "eval": defaultdict(list)}

        offload = args.activation_offloading and args.device.type != "cpu"  # on a CPU they are there already
        self._offloading = get_act_offloading_ctx_manager(self.model) if offload else nullcontext()
        self._train_totals = Totals()
        self._eval_totals = Totals()
        self._tokens_seen = self._eval_batches = 0
        self._starting = False
        self._checks = RunChecks(self._examination, self._runner)
        self._rows_per_batch: Tensor | int | None = None  # inside a training step

        rows_per_step = self._shard(args.train_batch_size).width * args.gradient_accumulation_steps
        if isinstance(train_dataset, Dataset):
            fill_in_derived(args, loaded, math.ceil(len(train_dataset) / rows_per_step))
        data = partial(self._read_all_rows, retain, holdout)
        context = RunContext(args, loaded, self._encoder, rows_per_step, data, self._runner, has_optimizer)
        self._run = method.start(context, method_settings(args))
        for callback in self._run.callbacks:
            self.add_callback(callback)
        self._expected_steps = self._run.expected_steps
        if method.stops_by_itself and any(type(own) is ProgressCallback for own in self.callback_handler.callbacks):
            self.remove_callback(ProgressCallback)
            self.add_callback(EstimatedProgress(self._expected_steps))
        self._objective = Objective(
            method,
            self._run,
            scorer,
            router_weight,
            self._limits.longest,
            retain if method.needs_retain else None,
            reference.Reference(loaded, scorer, self.ref_model, self.accelerator) if compares else None,
        )

    @property
    def progress(self) -> Progress | None:
        """With `auto_stop`, where the run stands and why it ended."""
        return self._run.progress

    def _set_signature_columns_if_needed(self) -> None:
        """The columns that `remove_unused_columns` keeps."""
        if self._signature_columns is None:
            self._signature_columns = list(TOKEN_COLUMNS)

    def _read_all_rows(self, retain: RetainRows | None, holdout: RetainRows | None) -> RunData:
        rows = self.train_dataset.to_list()
        return RunData(
            rows,
            [read_batch(self._collate([row]))[0] for row in rows],
            retain.sample(_MAX_RETAIN_ROWS) if retain else [],
            holdout.sample(_MAX_HOLDOUT_ROWS) if holdout else [],
        )

    def _examination(self) -> Examination:
        rows, kept = self.train_dataset.to_list(), self._kept or []
        return Examination(
            rows,
            self._encoder.tokenizer,
            retain=[kept[n] for n in evenly_spaced(len(kept), _MAX_CHECKED_ROWS)],
            evaluation=list(self._evaluation) if isinstance(self._evaluation, Dataset) else self._evaluation or (),
            templates=templates_of(rows) if self._method.needs_template else (),
            seed=self.args.seed,
        )

    def _runner(self) -> Runner:
        shard = self._shard(self.args.eval_batch_size)
        tokenizer, scorer = self._encoder.tokenizer, self._objective.scorer
        return Runner(self.model, self.model_wrapped, scorer, tokenizer, shard, self.args.device, self._is_sharded)

    def _prepare(self, dataset: Rows, source: str, answer_name: str = "rejected") -> Rows:
        dataset = dataset if self._method.needs_template else with_placeholder(dataset)
        return prepare_dataset(dataset, source, self._encoder, self._limits, self._num_proc, answer_name)

    def _shard(self, batch_size: int) -> Shard:
        together = self.get_tp_size()  # processes that split the model, and see the same rows
        processes = self.accelerator.num_processes // together
        rows = batch_size // processes if self.accelerator.split_batches else batch_size
        return Shard(rows, self.accelerator.process_index // together, processes)

    # Training

    def create_optimizer(self, *args: Any, **kwargs: Any) -> torch.optim.Optimizer:
        if self._run.optimizer is not None:  # one that the user passed in stays
            self.optimizer_cls_and_kwargs = self._run.optimizer
        elif self.optimizer is None and self._trains_bfloat16():
            kind, settings = self.get_optimizer_cls_and_kwargs(self.args, self.model)
            if kind is torch.optim.AdamW:
                self.optimizer_cls_and_kwargs = CompensatedAdamW, settings | {"fused": None}
            else:
                warnings.warn("This `optim` may round updates away in bfloat16. Use AdamW, or float32.", stacklevel=2)
        return super().create_optimizer(*args, **kwargs)

    @property
    def _is_sharded(self) -> bool:
        return bool(self.is_fsdp_enabled or self.is_deepspeed_enabled or self.get_tp_size() > 1)

    def _trains_bfloat16(self) -> bool:
        """FSDP and DeepSpeed step a copy in float32."""
        is_half = any(own.requires_grad and own.dtype == torch.bfloat16 for own in self.model.parameters())
        return is_half and not self._is_sharded

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if self._run.restores_optimizer:
            super()._load_optimizer_and_scheduler(checkpoint)

    def get_train_dataloader(self) -> DataLoader[Any]:
        shard = self._shard(self._train_batch_size)
        if isinstance(self.train_dataset, IterableDataset) and shard.processes > 1:
            stream = self.train_dataset
            stream = stream.select_columns(self._signature_columns) if self.args.remove_unused_columns else stream
            return stream_loader(stream, self.data_collator, shard, self.args)
        return super().get_train_dataloader()

    def get_batch_samples(
        self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device
    ) -> tuple[list[Any], Tensor]:
        """Return one update's batches, and their mean number of rows: a short batch must not weigh as a full one."""
        if self._starting:  # only now is the model on its device and in its wrappers
            self._starting = False
            if self._is_checked and self.state.global_step == 0:
                self._checks.read_original()
            self._store_reference_values()
            self._run.prepare(self.model, self.state.global_step)
        batches, _ = super().get_batch_samples(epoch_iterator, num_batches, device)
        shard = self._shard(self._train_batch_size)
        loading = self.accelerator.gradient_state
        for number, batch in enumerate(batches, self.state.global_step * self.args.gradient_accumulation_steps):
            batch[FIRST_POSITION] = shard.first(number)
            batch.setdefault(COUNTED, count_rows(batch))
        if batches and loading.end_of_dataloader and loading.remainder > 0:
            batches[-1][COUNTED] = shard.counted(loading.remainder)
        rows = torch.tensor(sum(batch[COUNTED] for batch in batches), dtype=torch.float32, device=device)
        for batch in batches:  # a subclass may expect only tensors
            batch.update({key: torch.as_tensor(batch[key]) for key in (COUNTED, FIRST_POSITION)})
        return batches, self.accelerator.reduce(rows, "mean") / max(len(batches), 1)

    def _store_reference_values(self) -> None:
        if self._objective.reference is None:
            return
        sets = _all_sets(self.train_dataset, self.eval_dataset) if self._method.needs_reference else []
        batches = (
            self._objective.compared(self._prepare_inputs(self._collate(rows)))
            for dataset in sets
            if isinstance(dataset, Dataset)
            for rows in self._shard(self._train_batch_size).batches(dataset)
        )
        probe = read_batch(self._collate([next(iter(self.train_dataset))]))[0][-1]
        self._objective.reference.begin(self.model_wrapped, batches, probe, self.args.device)

    def _collate(self, rows: list[dict[str, Any]]) -> Any:
        if self.args.remove_unused_columns:
            rows = [{column: row[column] for column in self._signature_columns if column in row} for row in rows]
        return self.data_collator(rows)

    def compute_loss(
        self,
        model: torch.nn.Module,
        inputs: dict[str, Any],
        return_outputs: bool = False,
        num_items_in_batch: Tensor | int | None = None,
    ) -> Tensor | tuple[Tensor, Any]:
        """Return the loss in float32: the sum over the rows, divided by `num_items_in_batch` or by their number.

        `return_outputs` costs a second forward pass, since the loss never builds the logits of all positions.
        """
        losses, scores, tokens = self._objective(model, inputs)
        counted = int(inputs.get(COUNTED, len(losses)))
        rows = self._rows_per_batch if num_items_in_batch is None else num_items_in_batch
        loss = losses[:counted].sum() / (counted if rows is None else rows)

        if model.training:
            checks.check_loss(loss, self.state.global_step + 1)
            self._train_totals.add(row_values(scores, losses), lambda rows: rows[:counted])
            self._tokens_seen += tokens
        else:
            self._eval_totals.add(row_values(scores, losses), self.accelerator.gather_for_metrics)
        if not return_outputs:
            return loss
        with torch.no_grad():
            padded = {key: inputs[key] for key in ("input_ids", "attention_mask", *read_batch(inputs)[1])}
            return loss, model(**padded, use_cache=False)

    def training_step(
        self, model: torch.nn.Module, inputs: dict[str, Any], num_items_in_batch: Tensor | int | None = None
    ) -> Tensor:
        self._rows_per_batch = num_items_in_batch  # in case a subclass's `compute_loss` does not hand it on
        try:
            with self._offloading:
                return super().training_step(model, inputs, num_items_in_batch)
        finally:
            self._rows_per_batch = None

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: Any, **kwargs: Any) -> TrainOutput:
        """As `Trainer.train`, and then the quick checks, whose result is logged and kept as `verdict`.

        `resume_from_checkpoint=True` passes over a checkpoint that is only half written. It raises
        `FloatingPointError` if the loss or a weight stops being finite.
        """
        checkpoint = checkpoints.to_resume(resume_from_checkpoint, self.args.output_dir)
        if checkpoint and isinstance(self.train_dataset, Dataset):
            checkpoints.check_request(checkpoint, self.train_dataset)
        for part in (self._objective.reference, self._run):
            if checkpoint and part:
                part.resume(checkpoint)
        self._starting, self.verdict = True, None
        is_talkative = any(
            isinstance(own, ProgressCallback | PrinterCallback) for own in self.callback_handler.callbacks
        )
        with fast_products(), stages_printed(is_talkative and self.is_world_process_zero()):
            if self._is_checked and checkpoint and not (self._is_sharded or self.state.global_step):
                self._checks.read_original()  # before the checkpoint's weights take its place
            with self._run.training(self.model):
                output = super().train(checkpoint and str(checkpoint), *args, **kwargs)
            checks.check_weights(self.model, self.state.global_step)
            self.verdict = self._checks.verdict()
            reshard(self.model)
            if getattr(self.args, "run_checks", True) and self.is_world_process_zero():
                log_end(self.verdict, self.args.output_dir)
        return output

    @property
    def _is_checked(self) -> bool:
        is_wanted = getattr(self.args, "run_checks", True) and method_name(self.args) != "reinforce"
        return is_wanted and isinstance(self.train_dataset, Dataset)

    def audit(self, original: Name | PreTrainedModel | None = None, **options: Any) -> Result | None:
        """Run the whole audit, as `flat_trl.auditing.audit`, on the model as it is now. It holds one copy beside it.

        Args:
            original: By default, it is loaded from where the model came from.

        Returns:
            The result, which becomes `verdict` unless that is a failure already. Other processes get `None` at once.
        """
        if self._is_sharded or not isinstance(self.train_dataset, Dataset):
            raise InputError("This needs a whole model and a `Dataset`. Save the model, and run `flat-trl audit`.")
        if original is None and not self._source:
            raise InputError("The model was built from a config, so it cannot be loaded again. Pass `original`.")
        if not self.is_world_process_zero():
            return None
        own = {"retain": self._kept, "evaluation": self._evaluation}
        own = {name: without_tokens(rows) if isinstance(rows, Dataset) else rows for name, rows in own.items()}
        options = {"tokenizer": self._encoder.tokenizer, "seed": self.args.seed, **own, **options}
        model, rows = self._unwrapped(), without_tokens(self.train_dataset)
        with stages_printed(True):
            result = audit(model, self._source if original is None else original, rows, **options)
        self._take_verdict(result)
        return result

    def _save_checkpoint(self, model: torch.nn.Module, trial: Any) -> None:
        """Save between two barriers, under a marker. Older checkpoints go only once this one is whole."""
        folder = Path(self._get_output_dir(trial), f"checkpoint-{self.state.global_step}")
        checks.check_weights(self.model, self.state.global_step)
        if self.args.should_save:
            folder.parent.mkdir(parents=True, exist_ok=True)
            checkpoints.marker(folder).touch()
            if isinstance(self.train_dataset, Dataset):
                checkpoints.save_request(folder, self.train_dataset)
            for part in (self._objective.reference, self._run):
                if part:
                    part.save(folder)
        self.accelerator.wait_for_everyone()
        limit = self.args.save_total_limit
        self.args.save_total_limit = None
        try:
            super()._save_checkpoint(model, trial)
        finally:
            self.args.save_total_limit = limit
        self.accelerator.wait_for_everyone()
        if self.args.should_save:
            checkpoints.marker(folder).unlink(missing_ok=True)
            rotate_checkpoints(str(folder.parent), limit, self.state.best_model_checkpoint, use_mtime=True)

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if "loss" in logs or "train_loss" in logs:  # lines that every process logs together
            means = self._train_totals.pop(self.accelerator.reduce)
            if means:
                del means["loss"]
                tokens = self.accelerator.reduce(torch.tensor(self._tokens_seen, device=self.args.device))
                logs.update(means, num_tokens=int(tokens), **self._run.logs())
        mode, prefix = ("train", "") if self.model.training else ("eval", "eval_")
        logs.update({prefix + name: fmean(values) for name, values in self._metrics[mode].items() if values})
        self._metrics[mode].clear()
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
        first = self._shard(self.args.eval_batch_size).first(self._eval_batches)
        inputs = {**self._prepare_inputs(inputs), FIRST_POSITION: torch.tensor(first)}
        self._eval_batches += 1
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
        self._eval_batches = 0
        self.gather_function = self._gather_pairs
        with fast_products():
            output = super().evaluation_loop(
                dataloader, description, prediction_loss_only, ignore_keys, metric_key_prefix
            )
        output.metrics.update({f"{metric_key_prefix}_{name}": v for name, v in self._eval_totals.pop().items()})
        return output

    def _gather_pairs(self, values: Tensor) -> Tensor:
        """Gather by row. Accelerate trims the last batch to its number of rows, and each row has two texts."""
        if values.dim() < 2:  # the losses
            return self.accelerator.gather_for_metrics(values)
        return torch.cat(self.accelerator.gather_for_metrics(values.chunk(2)))


def _all_sets(train_dataset: Rows, eval_dataset: Rows | dict[str, Rows] | None) -> list[Rows]:
    others = eval_dataset.values() if isinstance(eval_dataset, dict) else [eval_dataset]
    return [train_dataset, *(rows for rows in others if rows is not None)]
