"""Saves the trained model: merged where it must be, in its precision, and elsewhere if the disk fails."""

import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import torch
from trl import ModelConfig, get_peft_config

from ..config import FLATConfig
from ..errors import InputError
from ..models.adapters import merged, serving_obstacle
from ..models.loaded import Source
from ..models.loading import Checkpoint, weight_options
from ..models.weights import drop_draft_layers
from ..publishing.companions import is_companion
from ..publishing.files import saved_files
from ..publishing.record import Record
from ..trainer import FLATTrainer
from .fields import UnlearnOptions

logger = logging.getLogger(__name__)


def merges_adapter(source: Source, options: UnlearnOptions, model_args: ModelConfig) -> bool:
    """Whether the adapter is merged into its base: as asked, or because a server would misread it."""
    if source.is_quantized and not model_args.use_peft:
        raise InputError(
            f"{source.name} is stored quantised, so its weights cannot be trained. Add --use_peft, or give the model "
            "that it was made from."
        )
    is_open = model_args.use_peft and not options.merge_adapter
    obstacle = serving_obstacle(source.adapter or get_peft_config(model_args), source.config) if is_open else None
    merges = options.merge_adapter or obstacle is not None
    if (
        merges
        and source.is_quantized
        and source.config.to_dict()["quantization_config"]["quant_method"] != "bitsandbytes"
    ):
        raise InputError(
            f"{obstacle or 'The adapter is to be merged.'} But of quantised models, only one of bitsandbytes takes a "
            "merge. Give the model that this one was made from."
        )
    if obstacle:
        logger.warning("%s So it is merged, and the result is a whole model.", obstacle)
    return merges


def save(trainer: FLATTrainer, folder: Path) -> None:
    """If `folder` fails, the system's temporary folder is tried, so that the training is not lost."""
    try:
        trainer.save_model(str(folder))
    except (InputError, FloatingPointError):
        raise
    except Exception as error:  # each file format has its own for a full disk
        shutil.rmtree(folder, ignore_errors=True)
        rescue = "Make room, and run again."
        if trainer.args.world_size == 1:  # or the others would have to join in
            with suppress(Exception), _kept_unless_it_fails() as other:
                trainer.save_model(other)
                rescue = f"The trained model is in {other} instead. Move it, and check it with `flat-trl audit`."
        raise OSError(f"The model cannot be saved in {folder.parent}: {error}\n{rescue}") from error


@contextmanager
def _kept_unless_it_fails() -> Iterator[str]:
    folder = tempfile.mkdtemp(prefix="flat-trl-")
    try:
        yield folder
    except Exception:
        shutil.rmtree(folder)
        raise


def finished(folder: Path, args: FLATConfig, model_args: ModelConfig, merges: bool, dtype: torch.dtype | None) -> Path:
    """Merge the adapter in `folder` if the run `merges`, cast whole weights to `dtype`, and return their folder.

    That is done on the CPU, and on a base that is not quantised: to round the sum would undo much of the change.
    """
    saved = Checkpoint(str(folder), trust_remote_code=args.trust_remote_code)
    if not merges and (saved.is_adapter or dtype in (None, saved.stored_dtype or torch.float32)):
        return folder
    options = {**weight_options(model_args, args.model_init_kwargs), "device_map": None}
    model = merged(saved.load(**options | ({"dtype": dtype} if dtype else {}), dequantized=True))
    drop_draft_layers(model)
    processing_class = saved.processing_class(model)
    model.generation_config.pad_token_id = saved.tokenizer.pad_token_id
    target, record = folder / "finished", Record.load(folder)
    companions = [name for name in record.files if is_companion(name)]
    try:
        model.save_pretrained(target)
        processing_class.save_pretrained(target)
        for name in companions:
            shutil.copyfile(folder / name, target / name)
    except Exception as error:
        shutil.rmtree(target, ignore_errors=True)
        raise OSError(f"The result cannot be saved: {error}\nThe model as it was trained is in {folder}.") from error
    files = sorted({*saved_files(target, processing_class, ()), *companions})
    replace(record, kind="merged" if merges else "model", files=files).save(target)
    return target
