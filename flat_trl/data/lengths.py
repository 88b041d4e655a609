"""Works out what truncation would do to each row, so that none is cut or left untrained in silence."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple


class Finding(NamedTuple):
    """Something to tell the user about a row. `{length}` in the message stands for the longest such row's tokens."""

    message: str
    fatal: bool


_NO_CONTEXT = (
    "the prompt is empty and the tokenizer adds no BOS token, so nothing predicts an answer's first token and "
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

    @property
    def longest(self) -> int | None:
        """The most tokens that reach the model in one text."""
        return min(filter(None, (self.max_length, self.context)), default=None)

    def check(self, row: Mapping[str, Any]) -> Finding | None:
        """Return the gravest finding about a tokenized row's length."""
        length = longest(row)
        prompt = len(row["prompt_ids"])
        limit = length if self.max_length is None else min(self.max_length, length)
        responses = (len(row["chosen_ids"]), len(row["rejected_ids"]))
        if self.context is not None and limit > self.context:
            return Finding(
                f"up to {{length}} tokens, but the model has only {self.context} positions. Split the text into "
                "shorter rows.",
                fatal=True,
            )
        untrained = not all(self._trains(prompt, response, limit) for response in responses)
        if limit < length:
            if untrained:
                effect = "cuts off the whole of an answer, so the row would go untrained"
            elif self.truncation_mode == "keep_start":
                effect = "cuts off the end of an answer, which is then not trained on"
            elif max(responses) >= limit:
                effect = "cuts off the prompt and the start of an answer, which is then not trained on"
            else:
                effect = "cuts off the start of the prompt"
            hint = "Set `max_length={length}` or more, or `max_length=None`."
            if self.context is not None:
                hint += f" Split rows longer than the model's {self.context} positions."
            return Finding(f"`max_length={limit}` {effect}. {hint}", fatal=untrained)
        if prompt == 0:
            effect = "none of the answer would be trained on" if untrained else "that token is not trained on"
            return Finding(_NO_CONTEXT.format(effect=effect), fatal=untrained)
        return None

    def _trains(self, prompt: int, response: int, limit: int) -> bool:
        """Whether any token of the response is scored, other than the end token that closes it."""
        total = prompt + response
        start = max(total - limit, 0) if self.truncation_mode == "keep_end" else 0
        # The first token that is kept is only context.
        return max(prompt, start + 1) < min(start + limit, total - 1 if response > 1 else total)
