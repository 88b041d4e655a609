"""Relearning during the run, for long answers that the model has by heart.

Such an answer is a chain of sure tokens. The other terms break it in a few places, and a few steps of fine-tuning on
similar rows mend those. So a small adapter of our own relearns half of the rows, and the facts of the other half are
pushed with that adapter in place: first-order meta-learning, as in MUDMAN (Sondej et al., 2025). It is no part of the
model, and starts anew every few steps, when the halves change places. A row that already scores like unseen text is
left alone, since to push on costs other knowledge.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from transformers import PreTrainedModel, TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ...inference.runner import Runner
from ..matrices import base_layers, widths
from .layers import adapter_rate
from .loss import AutoLoss
from .tuning import TUNING


class Adversary(TrainerCallback):
    """Before each step, adds its gradient to the model's. Every process computes the same."""

    def __init__(self, loss: AutoLoss, model: PreTrainedModel, runner: Callable[[], Runner], seed: int) -> None:
        self._loss = loss
        self._layers = base_layers(model)
        self._runner = runner
        self._seed = seed
        self._rate = adapter_rate(model, TUNING.adversary_alpha)
        self._weights: list[Tensor] = []  # for each layer, the adapter's two halves
        self._resumed: dict[str, Tensor] = {}

    def on_step_begin(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        if not self._loss.by_heart:
            return
        runner = self._runner()
        step = state.global_step
        turn, age = divmod(step, TUNING.adversary_steps)
        if age == 0 or not self._weights:
            self._start(runner.device, turn, self._resumed if age else {})
        learnt, pushed = halves(self._loss.by_heart, f"{self._seed} halves {turn // 2}")[:: -1 if turn % 2 else 1]
        rng = random.Random(f"{self._seed} adversary {step}")
        drawn = rng.sample(pushed, min(len(pushed), TUNING.attacked_per_step))
        likely = self._loss.still_likely(drawn, runner)
        with self._attached():
            self._relearn(rng.sample(learnt, min(len(learnt), TUNING.relearnt_per_step)), runner)
            self._push(likely, TUNING.adversary_weight / len(drawn), runner)

    def _start(self, device: torch.device, turn: int, saved: dict[str, Tensor]) -> None:
        """A new adapter, which starts as LoRA's does, or the one that a checkpoint `saved`."""
        draws = torch.Generator().manual_seed(self._seed + turn)
        rank, weights = TUNING.adversary_rank, []
        for inputs, outputs in map(widths, self._layers):
            weights += [(2 * torch.rand(inputs, rank, generator=draws) - 1) / inputs**0.5, torch.zeros(rank, outputs)]
        self._weights = [saved.get(f"{n}.weight", new).to(device).requires_grad_() for n, new in enumerate(weights)]
        self._optimizer = torch.optim.Adam(self._weights, self._rate)
        moments = {
            n: {key: saved[f"{n}.{key}"] for key in ("step", "exp_avg", "exp_avg_sq")}
            for n in range(len(weights))
            if f"{n}.step" in saved
        }
        self._optimizer.load_state_dict({**self._optimizer.state_dict(), "state": moments})

    @contextmanager
    def _attached(self) -> Iterator[None]:
        def add(first: Tensor, second: Tensor, _: Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
            change = inputs[0] @ first.to(inputs[0]) @ second.to(inputs[0])
            return output + TUNING.adversary_alpha / TUNING.adversary_rank * change.to(output)

        with ExitStack() as hooks:
            for layer, first, second in zip(self._layers, self._weights[::2], self._weights[1::2], strict=True):
                hooks.enter_context(layer.register_forward_hook(partial(add, first, second)))
            yield

    def _relearn(self, rows: Sequence[int], runner: Runner) -> None:
        for batch in runner.with_gradients([self._loss.answers[row] for row in rows]):
            loss = -torch.cat(list(batch.values())).mean()
            gradients = torch.autograd.grad(loss, self._weights, materialize_grads=True)
            for weight, gradient in zip(self._weights, gradients, strict=True):
                weight.grad = gradient
            self._optimizer.step()

    def _push(self, rows: Sequence[int], weight: float, runner: Runner) -> None:
        for batch in runner.with_gradients([self._loss.answers[row] for row in rows]):
            excess = torch.stack([self._loss.fact_excess(rows[n], own) for n, own in batch.items()])
            (runner.loss_scale * weight * excess.sum()).backward()

    def state(self) -> dict[str, Tensor]:
        return {
            f"{n}.{key}": value.detach()
            for n, weight in enumerate(self._weights)
            for key, value in {"weight": weight, **self._optimizer.state[weight]}.items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        self._weights, self._resumed = [], tensors


def halves(groups: Sequence[list[int]], seed: str) -> list[list[int]]:
    """The rows in two random halves. Those of one group stay together."""
    order = random.Random(seed).sample(groups, len(groups))
    return [[row for group in order[half::2] for row in group] for half in (0, 1)]
