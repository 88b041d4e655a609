"""A relearning attack: fine-tune on half of the rows, and ask for the other half as the steps go by."""

import logging
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from peft import LoraConfig, get_peft_model
from transformers import (
    PreTrainedModel,
    PreTrainedTokenizerBase,
    PrinterCallback,
    TrainerCallback,
    TrainerControl,
    TrainerState,
    TrainingArguments,
    set_seed,
)

from ..config import FLATConfig
from ..data.storing import dataset_of
from ..methods.auto.layers import derived_rate
from ..models.preparing import has_transposed_weights, linear_layers
from ..targets.facts import squeezed
from ..targets.request import Target
from ..trainer import FLATTrainer
from ..verdict.examination import Examination
from ..verdict.findings import Curve

logger = logging.getLogger(__name__)

_BATCH = 4


def relearning_curve(
    examination: Examination, copy: Callable[[], PreTrainedModel], steps: int, seed: int, marks: Sequence[int] = ()
) -> Curve:
    """Each half of the rows is asked while a `copy` learns the other. What that half says itself does not count.

    `marks` are the steps after which it is asked: by default none, a quarter, half and all of them.
    """
    marks = marks or (0, math.ceil(steps / 4), math.ceil(steps / 2), steps)
    curve: Curve = {step: {} for step in marks}

    def ask(asked: list[Target], told: str, model: PreTrainedModel, step: int) -> None:
        if step in curve:
            curve[step] |= examination.ask_as_given(model, asked, told)

    for half, (trained, others) in enumerate(_halves(examination.targets), start=1):
        trained = trained[: steps * _BATCH]
        told = "\n".join(target.answer for target in trained)
        if asked := [target for target in others if any(not fact.find(told) for fact in target.secret.facts)]:
            logger.info("Fine-tuning it on half %d of the rows", half)
            rows = [dict(target.row) for target in trained]
            _fine_tune(copy(), examination.tokenizer, rows, steps, seed, partial(ask, asked, told))
    return curve


def _halves(targets: Sequence[Target]) -> Iterator[tuple[list[Target], list[Target]]]:
    """The rows to train on and those to ask, both ways round. Rows with the same answer stay together."""
    numbers = {answer: n for n, answer in enumerate(dict.fromkeys(squeezed(own.answer)[0] for own in targets))}
    first, second = ([own for own in targets if numbers[squeezed(own.answer)[0]] % 2 == half] for half in (0, 1))
    if second:
        yield from ((first, second), (second, first))


class _EachStep(TrainerCallback):
    def __init__(self, call: Callable[[PreTrainedModel, int], None]) -> None:
        self._call = call

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, model: PreTrainedModel, **_: Any
    ) -> None:
        self._call(model, state.global_step)


def _fine_tune(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    rows: list[dict[str, Any]],
    steps: int,
    seed: int,
    watch: Callable[[PreTrainedModel, int], None],
) -> None:
    """Train a new adapter on `rows`, and `watch` it before the first step and after each."""
    watch(model, 0)
    set_seed(seed)
    adapter = LoraConfig(r=8, lora_alpha=32, target_modules=linear_layers(model), task_type="CAUSAL_LM")
    adapter.fan_in_fan_out = has_transposed_weights(model)
    model = get_peft_model(model, adapter)
    with tempfile.TemporaryDirectory() as folder:
        args = FLATConfig(
            folder,
            method="reinforce",
            max_steps=steps,
            learning_rate=derived_rate(model),
            per_device_train_batch_size=_BATCH,
            lr_scheduler_type="constant",
            max_length=None,
            save_strategy="no",
            logging_strategy="no",
            report_to="none",
            disable_tqdm=True,
            use_cpu=model.device.type == "cpu",
            seed=seed,
        )
        dataset = dataset_of(rows)
        trainer = FLATTrainer(
            model, args=args, train_dataset=dataset, processing_class=tokenizer, callbacks=[_EachStep(watch)]
        )
        trainer.remove_callback(PrinterCallback)
        trainer.train()
