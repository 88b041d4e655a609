"""The original model's values, for the methods that compare with them."""

import copy
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import fsdp2_prepare_model, gather_object
from torch import Tensor
from transformers import PreTrainedModel
from trl.models import prepare_deepspeed, prepare_fsdp

from ..data.texts import Text
from ..errors import InputError
from ..models.preparing import adapter_is_blank
from ..outputs import read_checkpoint_state, write_versioned
from ..scoring import Scorer, Scores

FILE_NAME = "reference_values.json"  # in each checkpoint
FORMAT_VERSION = 1

_PASS_ONE = "Pass the original model as `ref_model`."


def copy_of(model: PreTrainedModel) -> Any:
    """A second model, where neither stored values nor a disabled adapter will do."""
    if any(hasattr(weight, "ds_id") for weight in model.parameters()):
        raise InputError(f"ZeRO-3 has split the model, so it cannot be copied. {_PASS_ONE}")
    return copy.deepcopy(model)


def _place(model: PreTrainedModel, accelerator: Accelerator) -> PreTrainedModel:
    """Put a frozen model where the trained one is, split over the devices if that one is."""
    model.requires_grad_(False).eval()
    if accelerator.distributed_type == "DEEPSPEED":
        return prepare_deepspeed(model, accelerator)
    if accelerator.distributed_type == "FSDP":
        return fsdp2_prepare_model(accelerator, model) if accelerator.is_fsdp2 else prepare_fsdp(model, accelerator)
    return accelerator.prepare_model(model, evaluation_mode=True)


class Reference:
    """Stored log-probabilities, and whatever can still compute new ones.

    Args:
        model: The model in training, before any wrapper.
        scorer: Its scorer.
        second: A second, original model, if there is one.

    Attributes:
        untrained: The model in training is still the original.
    """

    def __init__(
        self, model: PreTrainedModel, scorer: Scorer, second: PreTrainedModel | None, accelerator: Accelerator
    ) -> None:
        self._model = model
        self._scorer = scorer
        self._second = None
        if second is not None:
            self._scorer = Scorer(second, whole_logits=not scorer.support.head_transform)
            self._second = _place(second, accelerator)
        self._lasting = second is not None or adapter_is_blank(model)
        self._stored: dict[str, float] = {}
        self.untrained = True

    def scores(self, wrapped: torch.nn.Module, texts: Sequence[Text], *arguments: Any, **options: Any) -> Scores:
        """Run the original model. `wrapped` is the model in training, as the trainer calls it."""
        if not (self._lasting or self.untrained):
            raise InputError(
                "These rows were not there before training, so the original model's values for them are unknown. Give "
                f"them to the trainer as `eval_dataset`, and use no collator that changes tokens. Or: {_PASS_ONE}"
            )
        if self._second is not None:
            with torch.no_grad():
                return self._scorer(self._second, texts, *arguments, **options)
        was_training = wrapped.training
        wrapped.eval()  # DeepSpeed's returns nothing
        with torch.no_grad(), self._model.disable_adapter() if self._lasting else nullcontext():
            scores = self._scorer(wrapped, texts, *arguments, **options)
        wrapped.train(was_training)
        return scores

    def log_probs(
        self, wrapped: torch.nn.Module, texts: Sequence[Text], device: torch.device, extras: Mapping[str, Any]
    ) -> Tensor:
        """`(texts,)` the original model's log-probability of each response."""
        keys = [_key(text) for text in texts]
        # Evaluation rows may be stored for one process's batch and not for another's, and all must run the model alike.
        if all(key in self._stored for key in keys) and (wrapped.training or not self._lasting):
            return torch.tensor([self._stored[key] for key in keys], device=device)
        return self.scores(wrapped, texts, device, extras).log_probs.sum(-1)

    def begin(
        self,
        wrapped: torch.nn.Module,
        batches: Iterable[tuple[list[Text], Mapping[str, Any]]],
        probe: Text,
        device: torch.device,
    ) -> None:
        """Before the first step, store the values of `batches`, of which every process has the same number."""
        if self._lasting:
            value = self.scores(wrapped, [probe], device).log_probs.sum().item()
            before = self._stored.setdefault(f"probe {_key(probe)}", value)
            if abs(value - before) > 0.05 + 0.02 * abs(before):  # beyond what other hardware would change
                raise InputError(
                    "The model that this trainer was given is not the one that the checkpoint's run began with. Give "
                    "it the original model; `resume_from_checkpoint` loads the trained weights."
                )
        own: list[tuple[str, float]] = []
        for texts, extras in batches if self.untrained else ():
            values = self.scores(wrapped, texts, device, extras).log_probs.sum(-1).tolist()
            own += zip(map(_key, texts), values, strict=True)
        self._stored.update(gather_object(own))
        self.untrained = False

    def save(self, checkpoint: Path) -> None:
        write_versioned(checkpoint / FILE_NAME, FORMAT_VERSION, {"log_probs": self._stored})

    def resume(self, checkpoint: Path) -> None:
        """Take the values of the run that wrote `checkpoint`: its weights are about to replace the original's."""
        self._stored = read_checkpoint_state(checkpoint / FILE_NAME, FORMAT_VERSION)["log_probs"]
        self.untrained = False


def _key(text: Text) -> str:
    return hashlib.blake2b(repr((text.ids, list(text.targets))).encode(), digest_size=12).hexdigest()


def kl_divergence(original: Tensor, logits: Tensor) -> Tensor:
    """Return KL(softmax(original) || softmax(logits)) for each of `(positions, vocabulary)` logits, in float32."""
    target = original.float().log_softmax(-1)
    predicted = logits.float().log_softmax(-1)
    # A token that the original model masks with -inf adds nothing.
    return (target.exp() * (target - predicted).nan_to_num(nan=0.0, neginf=0.0)).sum(-1)
