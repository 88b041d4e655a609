"""The flags of `flat-trl compare`."""

from dataclasses import dataclass
from typing import Any

from ..data.files.documents import ANSWER_TOKENS, PROMPT_TOKENS
from ..experiments.options import ModelOptions
from ..flags import option


@dataclass
class CompareOptions(ModelOptions):
    """Which methods are run, and how they are measured."""

    methods: list[str] | None = option(
        None, "By default flat. Any of --method; task_vector, whp; flat_auto, flat_tv, flat_js, flat_pearson; or all."
    )
    learning_rates: list[float] | None = option(None, "Try each with every method. By default --learning_rate.")
    method_settings: dict[str, Any] | str | None = option(
        None, 'Settings by method, as JSON: {"simnpo": {"beta": 2.5}}. A name of your own needs a "method" in its own.'
    )
    best_epoch: bool = option(False, "Take the epoch that is nearest to the retrained model, not the last.")
    template_style: str = option("idk", "idk or irrelevant.")
    alpha: float = option(1.0, "How far task_vector and whp move away from the reinforced model.")
    retain_text: str | None = option(
        None, "For copyright and choices, a file of other text for the methods that need it."
    )
    prompt_tokens: int = option(
        PROMPT_TOKENS, "Documents are unlearned in pieces, each after so many tokens before it."
    )
    answer_tokens: int = option(ANSWER_TOKENS, "The most tokens in such a piece.")
    retrained_logs: str | None = option(None, "A retrained model's logs from `flat-trl evaluate`, in its place.")
    max_curve_rows: int = option(100, "The rows of each set that are measured after every epoch, or relearned.")
    league: bool = option(False, "Also measure refusals, relearning and time, and rank the methods in one table.")
    keep_models: bool | None = option(None, "Keep each method's model. By default, only if there is one method.")
