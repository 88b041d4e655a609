"""Primal-dual unlearning (Entesari et al., 2025, arXiv 2506.05314)."""

from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from accelerate.utils import reduce
from torch import Tensor
from transformers import PreTrainedModel, TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ..outputs import read_checkpoint_state, write_versioned
from .base import BOTH, LossInputs, Run, RunContext, method

FILE_NAME = "dual_state.json"  # in each checkpoint
FORMAT_VERSION = 1

_SLACK, _MEASURED_ROWS = 0.1, 200  # by default, the retain loss may rise by so many nats above that of so many rows


class PduRun(Run, TrainerCallback):
    """λ starts at `retain_weight`. After the warm-up, each step makes it max(0, λ + η · (NLL(retain) - ε))."""

    def __init__(self, context: RunContext, settings: Mapping[str, Any]) -> None:
        super().__init__(pdu, {})
        self.callbacks = [self]
        self._context = context
        self._step_size = settings["pdu_step_size"]
        self._warmup = settings["pdu_warmup_epochs"]
        self._multiplier: float = settings["retain_weight"]
        self._epsilon: float | None = settings["pdu_epsilon"]
        self._totals: list[Tensor] = []  # for each batch of this step, the summed retain loss and the rows

    def prepare(self, model: PreTrainedModel, step: int) -> None:
        if self._epsilon is None:
            values = self._context.runner().log_probs(self._context.data().retain[:_MEASURED_ROWS])
            self._epsilon = _SLACK - fmean(float(row.mean()) for row in values)

    def losses(self, inputs: LossInputs) -> Tensor:
        if torch.is_grad_enabled():  # and not in an evaluation
            retained = -inputs.mean_logp("retain").detach()[: inputs.counted]
            self._totals.append(torch.stack([retained.sum(), torch.ones_like(retained).sum()]))
        return pdu(inputs, multiplier=self._multiplier, epsilon=self._epsilon or 0.0)

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any) -> None:
        loss, rows = reduce(torch.stack(self._totals).sum(0), "sum").tolist()
        self._totals.clear()
        if state.epoch > self._warmup:
            self._multiplier = max(0.0, self._multiplier + self._step_size * (loss / rows - (self._epsilon or 0.0)))

    def logs(self) -> dict[str, float]:
        return {"retain_weight": self._multiplier}

    def save(self, checkpoint: Path) -> None:
        write_versioned(
            checkpoint / FILE_NAME, FORMAT_VERSION, {"multiplier": self._multiplier, "epsilon": self._epsilon}
        )

    def resume(self, checkpoint: Path) -> None:
        state = read_checkpoint_state(checkpoint / FILE_NAME, FORMAT_VERSION)
        self._multiplier, self._epsilon = state["multiplier"], state["epsilon"]


@method(
    "PDU",
    "flattening the logits, under a bound on the retain loss",
    BOTH,
    needs_logits=True,
    run=PduRun,
    run_settings=("retain_weight", "pdu_epsilon", "pdu_step_size", "pdu_warmup_epochs"),
    defaults={"num_train_epochs": 10.0},
    reads_all_rows=True,
)
def pdu(inputs: LossInputs, *, multiplier: float, epsilon: float) -> Tensor:
    """mean_t (max z_t - mean z_t)² + λ · (NLL(retain) - ε), where z are the logits and λ is `multiplier`."""
    margins = inputs.as_rows((inputs.logits.amax(-1) - inputs.logits.mean(-1)).square())
    flatness = margins.sum(-1) / inputs.scores["rejected"].lengths
    return flatness + multiplier * (-inputs.mean_logp("retain") - epsilon)
