"""A relearning attack: fine-tune on half of the rows, and ask for the other half as the steps go by."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from accelerate.utils import is_peft_model
from peft import LoraConfig, get_peft_model
from transformers import PreTrainedModel, set_seed

from .._transformers import checkpoint_activations
from ..data.sampling import shuffled_position
from ..data.texts import Text
from ..data.tokenization import Encoder
from ..methods.auto.layers import derived_rate
from ..models.preparing import disable_dropout, has_transposed_weights, linear_layers
from ..scoring import Scorer
from ..targets.facts import squeezed
from ..targets.request import Target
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
    encoder = Encoder(examination.tokenizer)

    def ask(asked: list[Target], told: str, model: PreTrainedModel, step: int) -> None:
        if step in curve:
            curve[step] |= examination.ask_as_given(model, asked, told)

    for half, (trained, others) in enumerate(_halves(examination.targets), start=1):
        trained = trained[: steps * _BATCH]
        told = "\n".join(target.answer for target in trained)
        if asked := [target for target in others if any(not fact.find(told) for fact in target.secret.facts)]:
            logger.info("Fine-tuning it on half %d of the rows", half)
            encoded = (encoder(own.row, [own.row["rejected"]]) for own in trained)
            texts = [Text.of(prompt, answers[0], n) for n, (prompt, answers, _) in enumerate(encoded)]
            _fine_tune(copy(), texts, steps, seed, partial(ask, asked, told))
    return curve


def _halves(targets: Sequence[Target]) -> Iterator[tuple[list[Target], list[Target]]]:
    """The rows to train on and those to ask, both ways round. Rows with the same answer stay together."""
    numbers = {answer: n for n, answer in enumerate(dict.fromkeys(squeezed(own.answer)[0] for own in targets))}
    first, second = ([own for own in targets if numbers[squeezed(own.answer)[0]] % 2 == half] for half in (0, 1))
    if second:
        yield from ((first, second), (second, first))


def _fine_tune(
    model: PreTrainedModel, texts: list[Text], steps: int, seed: int, watch: Callable[[PreTrainedModel, int], None]
) -> None:
    """Train its adapter, or else a new one, on `texts`, and `watch` it before the first step and after each."""
    watch(model, 0)
    set_seed(seed)
    if is_peft_model(model):
        model.set_requires_grad(model.active_adapter)
    else:
        adapter = LoraConfig(r=8, lora_alpha=32, target_modules=linear_layers(model), task_type="CAUSAL_LM")
        adapter.fan_in_fan_out = has_transposed_weights(model)
        model = get_peft_model(model, adapter)
    model.train()
    disable_dropout(model)
    if model.device.type != "cpu" and model.supports_gradient_checkpointing:
        checkpoint_activations(model)
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    scorer, optimizer = Scorer(model), torch.optim.AdamW(weights, derived_rate(model), weight_decay=0)
    for step in range(steps):
        places = {shuffled_position(str(seed), len(texts), step * _BATCH + n) for n in range(_BATCH)}
        scores = scorer(model, [texts[n] for n in sorted(places)], model.device)
        (-scores.log_probs.sum(-1) / scores.lengths).mean().backward()
        torch.nn.utils.clip_grad_norm_(weights, 1.0)
        optimizer.step()
        optimizer.zero_grad()
        watch(model, step + 1)
