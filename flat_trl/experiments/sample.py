"""A small model that knows some answers, for the example."""

from collections.abc import Mapping, Sequence
from typing import Any

from trl import ModelConfig

from ..config import FLATConfig
from ..data.prompts import PromptFormat
from ..data.tokenization import Encoder
from ..evaluation.tasks.tofu import answer_texts
from ..models.devices import set_cpu_threads
from .model_store import ModelStore
from .options import SMALL_MODEL, ModelOptions

_ROWS_A_STEP = 8


def taught_model(rows: Sequence[Mapping[str, Any]], args: FLATConfig) -> str:
    """The folder of distilgpt2, fine-tuned on rows of `question` and `answer`. It is cached in ~/.cache/flat-trl."""
    args = args.replaced(
        per_device_train_batch_size=max(1, _ROWS_A_STEP // args.world_size), gradient_accumulation_steps=1
    )
    set_cpu_threads(args.device, None, args.world_size)
    store = ModelStore(ModelOptions(SMALL_MODEL), args, ModelConfig())
    texts = answer_texts(list(map(dict, rows)), Encoder(store.tokenizer), PromptFormat().resolve(store.tokenizer))
    return store.finetuned("tofu", "original", texts)
