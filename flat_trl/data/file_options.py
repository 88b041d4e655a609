"""The flags that say how a file of rows or documents is read."""

import os
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from ..flags import option
from .files.documents import ANSWER_TOKENS, PROMPT_TOKENS

if TYPE_CHECKING:
    from datasets import Dataset
    from transformers import PreTrainedTokenizerBase


@dataclass
class FileOptions:
    """How files are read."""

    prompt_column: str | None = option(None, "The column of questions, if not `question` or `prompt`.")
    answer_column: str | None = option(
        None, "The column of answers to forget, if not `answer`, `completion`, `response` or `rejected`."
    )
    template_column: str | None = option(None, "The column of what to say instead, if not `chosen`.")
    text_column: str | None = option(None, "The column of documents, if not `text`.")
    subject_column: str | None = option(
        None, "In a table of records, the column that says whom each is about. Each other cell is a fact to forget."
    )
    dataset_split: str | None = option(None, "The split of a Hub data set. By default `train`, or the only one.")
    dataset_config: str | None = option(None, "The configuration of a Hub data set, such as forget01.")
    sheet: str | None = option(None, "The sheet of a workbook, by name. By default the one that has the columns.")
    encoding: str | None = option(None, "The encoding of a text file, such as cp1252, if not UTF-8.")
    delimiter: str | None = option(None, r"What separates a table's cells; \t is a tab. By default it is detected.")
    prompt_tokens: int = option(PROMPT_TOKENS, "The most tokens of a document that lead up to each piece of it.")
    answer_tokens: int = option(ANSWER_TOKENS, "The most tokens in each piece of a document.")

    def load(self, source: str | os.PathLike[str], tokenizer: "PreTrainedTokenizerBase | None" = None) -> "Dataset":
        """Read `source` with these options."""
        from .files.loading import load_forget_dataset

        options = {field.name: getattr(self, field.name) for field in fields(FileOptions)}
        options["split"] = options.pop("dataset_split")
        options["config_name"] = options.pop("dataset_config")
        return load_forget_dataset(source, tokenizer=tokenizer, **options)
