"""Works out what truncation would do to each row, so that none is cut or left untrained in silence."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple


class Finding(NamedTuple):
    """Something to tell the user about a row. `{length}` in the message stands for the longest such row's tokens."""

    message: str
    fatal: bool


_RAISE = "Set `max_length={length}` or more, or `max_length=None`."
_FIRST_TOKEN = (
    "the prompt is empty and the tokenizer adds no BOS token, so nothing predicts the answer's first token and "
    "{effect}. Give the row a prompt; the tokenizer's BOS token will do."
)


def longest(row: Mapping[str, Any]) -> int:
    """The tokens in the longer of a tokenized row's two texts."""
    return len(row["prompt_ids"]) + max(len(row["chosen_ids"]), len(row["rejected_ids"]))


@dataclass(frozen=True)
class Limits:
    """How the collator truncates, and the most tokens that the model can take (`None`: no limit)."""

    max_length: int | None
    truncation_mode: str
    context: int | None

    def check(self, row: Mapping[str, Any]) -> Finding | None:
        """Return the gravest finding about a tokenized row's length."""
        length, prompt = longest(row), len(row["prompt_ids"])
        limit = length if self.max_length is None else min(self.max_length, length)
        responses = (len(row["chosen_ids"]), len(row["rejected_ids"]))
        if self.context is not None and limit > self.context:
            return Finding(
                f"up to {{length}} tokens, but the model has only {self.context} positions. Split the text into "
                "shorter rows.",
                fatal=True,
            )
        if limit < length:
            return self._truncation(prompt, responses, limit)
        if prompt == 0:
            only_eos_left = responses[1] <= 2
            effect = "none of the answer would be unlearned" if only_eos_left else "that token is not trained on"
            return Finding(_FIRST_TOKEN.format(effect=effect), fatal=only_eos_left)
        return None

    def _truncation(self, prompt: int, responses: tuple[int, int], limit: int) -> Finding:
        if self.truncation_mode == "keep_end":
            # The first token kept is only context, and the last is the end token.
            untrained = limit <= 2
            lost = "the start of an answer" if max(responses) >= limit else "the start of the prompt"
        else:
            untrained = limit <= max(prompt, 1)
            lost = "the end of an answer"
        cure = _RAISE
        if self.context is not None:
            cure += f" Split rows longer than the model's {self.context} positions."
        if untrained:
            return Finding(f"`max_length={limit}` cuts off the whole answer, so it would go untrained. {cure}", True)
        return Finding(f"`max_length={limit}` cuts off {lost}, and what is cut is not trained on. {cure}", False)
