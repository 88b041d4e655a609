"""Runs the model in training over the recipe's own texts. All processes make the same calls, as sharding needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import torch
from accelerate.utils import broadcast_object_list, gather_object
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..data.texts import Text
from ..evaluation.context import fit_prompt, model_context
from ..evaluation.inference import evaluating, sampled_tokens
from ..scoring import Scorer
from ..training.splitting import Share

_SAMPLE_TOKENS, _SAMPLE_BATCH = 40, 64
_TEMPERATURE = 0.8


@dataclass
class Passes:
    """`model` is the one in training, and `wrapped` the same as the trainer calls it."""

    model: Any
    wrapped: Any
    scorer: Scorer
    tokenizer: Any
    share: Share
    device: torch.device
    seed: int

    def log_probs(self, texts: Sequence[Text], share_starts: int = 1) -> list[list[float]]:
        """The log-probability of each text's targets. Each `share_starts` texts in a row have the same prompt."""
        own = {}
        with evaluating(self.wrapped):
            for batch in self.share.batches(range(len(texts))):
                grouped = [replace(texts[n], group=n // share_starts) for n in batch]
                scores = self.scorer(self.wrapped, grouped, self.device)
                rows = zip(batch, scores.log_probs.tolist(), strict=True)
                own.update({n: values[: len(texts[n].targets)] for n, values in rows})
        found = dict(gather_object(list(own.items())))
        return [found[n] for n in range(len(texts))]

    def read(self, text: Text) -> None:
        """Run the model over one text, the same in every process, for the sake of hooks."""
        with evaluating(self.wrapped):
            self.scorer(self.wrapped, [replace(text, targets=text.targets[-1:])], self.device)

    def sample(self, prompts: list[list[int]]) -> list[list[int]]:
        """An answer to each prompt, with the end token if the model gave it."""
        context, self.seed = model_context(self.model), self.seed + 1
        fitting = [n for n, ids in enumerate(prompts) if fit_prompt(ids, _SAMPLE_TOKENS, context, None) == ids]
        asked = [prompts[n] for n in fitting]
        sizes = _SAMPLE_TOKENS, _SAMPLE_BATCH
        answers = sampled_tokens(self.model, self.tokenizer, asked, *sizes, "nearby prompts", self.seed, _TEMPERATURE)
        found = dict(zip(fitting, broadcast_object_list([answers])[0], strict=True))
        return [found.get(n, []) for n in range(len(prompts))]


def grid(rows: Sequence[Sequence[float]], device: torch.device | None = None) -> Tensor:
    """Rows of any length as one tensor, filled with zeros."""
    return pad_sequence([torch.tensor(row) for row in rows], batch_first=True).to(device)


def flat(rows: Sequence[Sequence[float]]) -> Tensor:
    return torch.tensor(list(chain(*rows)))
