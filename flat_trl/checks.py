"""Guards around a training run: settings that cannot work, rows that it would skip, numbers gone non-finite."""

import inspect
import warnings

import torch
from accelerate import Accelerator
from accelerate.utils import is_peft_model
from datasets import Dataset, IterableDataset
from transformers import PreTrainedModel, Trainer
from trl import DPOConfig

from .config import ignored_settings
from .errors import InputError, NotServableWarning
from .methods import METHODS, method_of
from .models.adapters import serving_obstacle

_AFTER_NAN = (
    "Training stopped and nothing was saved, so the last checkpoint is whole. Lower `learning_rate`, or use bfloat16 "
    "or float32 in place of float16."
)
_OWN_PACE = (
    " The `auto` preset sets its own pace, and stops once the facts are gone or at `max_steps`. For the paper's loss "
    "at your own rate and length, set `preset='paper'`."
)


def check_settings(args: DPOConfig, unused_arguments: list[str], has_optimizer: bool) -> None:
    """Refuse settings that cannot work, and list in one warning all that has no effect."""
    if not isinstance(args, DPOConfig):
        raise TypeError(f"`args` must be a `FLATConfig` or a `DPOConfig`, not {type(args).__name__}.")
    if "rewards/" in (args.metric_for_best_model or ""):
        raise InputError(
            f"`metric_for_best_model={args.metric_for_best_model!r}` needs a reference model, which FLAT does not "
            "have. Use 'loss', or 'probs/rejected' with `greater_is_better=False`."
        )
    check_no_uploads_in_training(args)
    if (args.liger_kernel_config or {}).get("fused_linear_cross_entropy"):
        raise InputError("FLAT has no cross-entropy to fuse. Remove it from `liger_kernel_config`.")
    if ignored := unused_arguments + ignored_settings(args, has_optimizer):
        method = method_of(args)
        message = f"These have no effect on {method.title} and are ignored: {', '.join(ignored)}."
        warnings.warn(message + _OWN_PACE * method.stops_by_itself, stacklevel=3)


def check_data(
    args: DPOConfig, train_dataset: Dataset | IterableDataset | None, retain_dataset: Dataset | None
) -> None:
    """Refuse a run that lacks the rows which its method needs."""
    if train_dataset is None:
        raise InputError("`train_dataset` is required: the rows to forget.")
    if method_of(args).needs_retain and retain_dataset is None:
        raise InputError(
            f"`method={args.method!r}` trains on rows to keep. Pass `retain_dataset`, with `prompt` and "
            "`completion`, or use a method that needs none: "
            f"{', '.join(key for key, other in METHODS.items() if not other.needs_retain and key != 'reinforce')}."
        )
    if method_of(args).reads_all_rows and isinstance(train_dataset, IterableDataset):
        raise InputError(
            "This method reads all rows before training, so it takes no stream. Use `Dataset.from_list(list(stream))`, "
            "or FLAT with `preset='paper'`."
        )


def check_devices(args: DPOConfig, accelerator: Accelerator) -> None:
    """Refuse ways of splitting a batch that would part a row's two answers, or an answer's tokens."""
    if args.n_gpu > 1:
        raise InputError(
            "Several GPUs are visible to one process. Start the script with `accelerate launch`, or choose one GPU "
            "with `CUDA_VISIBLE_DEVICES`."
        )
    parallelism = accelerator.parallelism_config
    if parallelism is not None and (parallelism.cp_enabled or parallelism.sp_enabled):
        raise InputError("FLATTrainer does not support context or sequence parallelism. Use data parallelism.")
    flattened = accelerator.distributed_type == "FSDP" and not accelerator.is_fsdp2
    if (flattened or (parallelism is not None and parallelism.tp_enabled)) and method_of(args).needs_whole_matrices:
        raise InputError("Anchors support neither FSDP1 nor tensor parallelism. Use FSDP2, ZeRO-3 or preset 'paper'.")


def check_adapter(model: PreTrainedModel, args: DPOConfig) -> None:
    """Refuse an adapter whose best checkpoint `Trainer` would not find, and warn of one that a server would misread."""
    if not is_peft_model(model):
        return
    if args.load_best_model_at_end and model.active_adapter != "default":
        raise InputError(
            "`load_best_model_at_end` finds only an adapter named 'default'. Name it so, or turn that off."
        )
    if obstacle := serving_obstacle(model.active_peft_config, model.config):
        warnings.warn(f"{obstacle} Merge it before you serve it.", NotServableWarning, stacklevel=3)


def check_coverage(args: DPOConfig, rows: int | None) -> None:
    """Say so if the schedule leaves some of the `rows` to forget out. A stream's number is `None`."""
    if rows is None:
        if args.dataloader_drop_last:
            warnings.warn("`dataloader_drop_last=True` may skip the stream's last rows. Set it to False.", stacklevel=3)
        return
    batch = args.per_device_train_batch_size * (1 if args.accelerator_config.split_batches else args.world_size)
    if args.dataloader_drop_last and rows % batch:
        message = (
            f"`dataloader_drop_last=True` skips {rows % batch} of the {rows} rows to forget in each epoch. Set it to "
            "False."
        )
        if rows < batch:
            raise InputError(message)
        warnings.warn(message, stacklevel=3)
    if args.max_steps > 0:
        setting, short = "max_steps", args.max_steps * args.gradient_accumulation_steps * batch < rows
    else:
        setting, short = "num_train_epochs", args.num_train_epochs < 1 and not method_of(args).stops_by_itself
    if short:
        warnings.warn(
            f"`{setting}={getattr(args, setting)}` is less than one pass over the {rows} rows to forget, so some may "
            "go untrained. Raise it.",
            stacklevel=3,
        )


def check_loss(loss: torch.Tensor, step: int) -> None:
    """Stop before a non-finite loss reaches the weights."""
    if not torch.isfinite(loss):
        raise FloatingPointError(f"The loss is {loss.item()} at step {step}. {_AFTER_NAN}")


def check_weights(model: torch.nn.Module, step: int) -> None:
    """Stop before broken weights replace a good checkpoint. A finite loss can still have a non-finite gradient."""
    for name, parameter in model.named_parameters():
        local = parameter.to_local() if hasattr(parameter, "to_local") else parameter
        if parameter.requires_grad and not local.is_meta and not torch.isfinite(local).all():
            raise FloatingPointError(f"`{name}` is no longer finite after step {step}. {_AFTER_NAN}")


def check_no_uploads_in_training(args: DPOConfig) -> None:
    """Refuse a `Trainer` that has another way to upload checkpoints than the one which we close."""
    if args.push_to_hub and not _is_called("_push_from_checkpoint", Trainer):
        raise InputError(
            "This version of transformers might upload checkpoints, which hold the text to forget. Upgrade flat-trl, "
            "or leave out `push_to_hub` and run `flat-trl push` afterwards."
        )


def check_overrides(subclass: type) -> None:
    """Refuse a subclass that overrides a step of `DPOTrainer` which neither we nor the subclass itself ever call."""
    cures = {
        "_compute_loss": "Override `compute_loss`.",
        "_prepare_dataset": "Change the rows with `Dataset.map` before you pass them, or the batches with a collator.",
    }
    for name, cure in cures.items():
        if hasattr(subclass, name) and not _is_called(name, subclass):
            raise TypeError(f"FLATTrainer never calls `{subclass.__name__}.{name}`. {cure}")


def _is_called(name: str, subclass: type) -> bool:
    """Whether another method of `subclass` speaks of the method `name`."""
    methods = (inspect.unwrap(own) for base in subclass.__mro__ for key, own in vars(base).items() if key != name)
    codes = [method.__code__ for method in methods if inspect.isfunction(method)]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)  # those of lambdas and comprehensions
    return any(name in code.co_names for code in codes)
