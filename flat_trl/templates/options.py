"""The flags that say where a command gets its templates."""

import logging
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..flags import option
from .adding import add_templates, describe_counts
from .bank import load_bank, read_list, shared_template
from .source import BATCH_SIZE, DEFAULT_MODEL, TIMEOUT, Source, choose_source

if TYPE_CHECKING:
    from datasets import Dataset

logger = logging.getLogger(__name__)


@dataclass
class TemplateOptions:
    """What the model is to say instead."""

    template_style: str = option("idk", "'idk' to say \"I don't know\", or 'irrelevant' to speak of something else.")
    template_file: str | None = option(None, "Your own templates, one on each line, in place of the built-in bank.")
    template_model: str | None = option(
        None, f"A language model to write the templates: a Hub name, a folder, or 'default' for {DEFAULT_MODEL}."
    )
    template_endpoint: str | None = option(
        None,
        "The URL of an OpenAI-compatible server that runs the template model. It is sent the questions, never the "
        "answers. Its key is read from FLAT_TRL_API_KEY; for Hugging Face HF_TOKEN, for OpenAI OPENAI_API_KEY.",
    )
    template_batch_size: int = option(BATCH_SIZE, "How many replies the template model works on at a time.")
    template_timeout: float = option(TIMEOUT, "The seconds to wait for a reply from the endpoint.")

    def __post_init__(self) -> None:
        load_bank(self.template_style)
        self.source()
        self._own = None if self.template_file is None else read_list(self.template_file)

    def source(self) -> Source | None:
        """The language model, if one is named."""
        return choose_source(
            self.template_model, self.template_endpoint, self.template_batch_size, self.template_timeout
        )

    def apply(
        self, dataset: "Dataset", seed: int, progress_file: str | os.PathLike[str] | None, one_for_all: bool = False
    ) -> "Dataset":
        """Add the templates and log the counts. A local model is freed; only a model writes `progress_file`.

        With `one_for_all`, the built-in bank gives every row the same template.
        """
        from_bank = self._own is None and not (self.template_model or self.template_endpoint)
        counts: dict[str, int] = {}
        dataset = add_templates(
            dataset,
            self.template_style,
            seed=seed,
            templates=shared_template(self.template_style) if one_for_all and from_bank else self._own,
            model=self.template_model,
            endpoint=self.template_endpoint,
            batch_size=self.template_batch_size,
            timeout=self.template_timeout,
            progress_file=progress_file,
            counts=counts,
        )
        logger.info(describe_counts(counts))
        return dataset
