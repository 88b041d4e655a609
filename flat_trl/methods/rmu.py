"""Representation misdirection (Li et al., 2024, arXiv 2403.03218)."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from .._transformers import checkpoints_reentrantly
from ..errors import InputError
from ..scoring import Scores
from ..scoring.states import decoder_layers
from .base import BOTH, LossInputs, Run, RunContext, method
from .matrices import layer_of, output_matrices, training_only

_USUAL_LAYER, _TRAINED_LAYERS = 7, 3


def _mean_square(scores: Scores, target: Tensor) -> Tensor:
    assert scores.states is not None
    width = scores.mask.size(1) if target.dim() == 1 else target.size(1)
    return ((scores.states[:, :width] - target).square().mean(-1) * scores.mask[:, :width]).sum(-1) / scores.lengths


class RmuRun(Run):
    """Draws the direction from the seed, and trains the MLP outputs of the steered layer and the two before it."""

    def __init__(self, context: RunContext, settings: Mapping[str, Any]) -> None:
        args, model = context.args, context.model
        depth = len(decoder_layers(model))
        self.layer = layer = (
            min(_USUAL_LAYER, (depth - 1) // 2) if settings["rmu_layer"] is None else settings["rmu_layer"]
        )
        if not 0 <= layer < depth:
            raise InputError(f"`rmu_layer` is {layer}, but the model has layers 0 to {depth - 1}. Choose one of those.")
        if checkpoints_reentrantly(args):
            raise InputError(
                "RMU reads a layer's output, which reentrant checkpointing hides. Set `use_reentrant=False`."
            )
        matrices = output_matrices(model).items()
        self._matrices = [own for name, own in matrices if layer - _TRAINED_LAYERS < layer_of(name) <= layer]
        self._trains_all = settings["trained_weights"] == "all"
        if not (self._matrices or self._trains_all):
            raise InputError(f"Nothing is trainable in layer {layer} or just before it. Put the adapter there.")
        drawn = torch.rand(
            model.config.get_text_config().hidden_size, generator=torch.Generator().manual_seed(args.seed)
        )
        own = {name: settings[name] for name in ("rmu_steering", "retain_weight")}
        super().__init__(partial(rmu, direction=drawn / drawn.norm()), own)

    def training(self, model: PreTrainedModel) -> AbstractContextManager[None]:
        trained = (part for matrix in self._matrices for part in matrix.trained)
        return nullcontext() if self._trains_all else training_only(model, trained)


@method(
    "RMU",
    "steering a layer's output towards a random direction",
    BOTH,
    original_part="retain",
    run=RmuRun,
    run_settings=("rmu_layer", "trained_weights"),
    defaults={"num_train_epochs": 10.0},
    lora_targets=("all-linear",),
)
def rmu(inputs: LossInputs, rmu_steering: float, retain_weight: float, *, direction: Tensor) -> Tensor:
    """mean (h - c · u)² on the answer + λ · mean (h - the original's h)² on a retain row, over tokens and dimensions.

    h is a layer's output, c is `rmu_steering`, and u is `direction`.
    """
    assert inputs.original is not None and inputs.original.states is not None
    answer = inputs.scores["rejected"]
    steered = _mean_square(answer, rmu_steering * direction.to(answer.log_probs))
    kept = _mean_square(inputs.scores["retain"], inputs.original.states)
    # The later layers get a gradient of 0, since DDP and FSDP wait for that of every trainable weight.
    return steered + retain_weight * kept + 0 * answer.log_probs.sum(-1)
