"""The flags that lead from a user's files to rows as the model is asked them."""

import json
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ..errors import InputError, name_rows
from .file_options import FileOptions
from .files.records import NoRecordsError
from .prompt_options import PromptOptions

if TYPE_CHECKING:
    from datasets import Dataset
    from transformers import PreTrainedTokenizerBase


@dataclass
class RowOptions(FileOptions, PromptOptions):
    """How files are read, and how their questions are asked."""

    def formatted(self, raw: "Dataset", tokenizer: "PreTrainedTokenizerBase", file: str) -> "Dataset":
        """The rows as the model is asked them, without templates, which some may lack."""
        rows = raw.remove_columns("chosen") if "chosen" in raw.column_names else raw
        return self.form().rows(rows, tokenizer, file)

    def load_other(
        self, flag: str, forget: Iterable[dict[str, Any]], tokenizer: "PreTrainedTokenizerBase"
    ) -> "Dataset":
        """Read the file that `flag` names, which should hold none of the rows to `forget`."""
        file = getattr(self, flag)
        try:
            rows = replace(self, template_column=None).load(file, tokenizer)
        except NoRecordsError:  # only the file to forget must be a table of records
            rows = replace(self, template_column=None, subject_column=None).load(file, tokenizer)
        to_forget = set(map(identity, forget))
        shared = [number for number, row in enumerate(rows) if identity(row) in to_forget]
        if len(shared) == len(rows):
            raise InputError(f"Every row of {file} is also one to forget. Give other rows as --{flag}.")
        if shared:
            warnings.warn(
                f"{name_rows(file, shared)}: also among those to forget, which distorts the results. Remove them.",
                stacklevel=2,
            )
        return rows


def identity(row: dict[str, Any]) -> str:
    """The same for two rows with one question and one answer."""
    return json.dumps([row["prompt"], row["rejected"]], sort_keys=True)
