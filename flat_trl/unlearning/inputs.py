"""The user's files, read and checked before any weights are loaded."""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from accelerate.utils import broadcast_object_list
from datasets import Dataset

from ..config import FLATConfig
from ..data.encoding import Encoder
from ..data.lengths import Limits
from ..data.preference import prepare_dataset, with_placeholder
from ..errors import InputError, name_rows
from ..evaluation.context import context_length
from ..methods import METHODS
from ..recipe.settings import Settings
from .measure import take_sample
from .options import UnlearnOptions
from .source import Source

_FEWEST_GUIDING_ROWS = 8


class Inputs:
    """Building this reads every file and checks every row that is trained on.

    Attributes:
        samples: The rows to measure, for each of `forget`, `retain` and `holdout` that was given.
        retain: The retain rows for the trainer, if the method trains on them.
        holdout: The half of the holdout that guides the preset. The other half is measured.
    """

    def __init__(self, options: UnlearnOptions, args: FLATConfig, source: Source) -> None:
        self._options, self._args, self._tokenizer = options, args, source.tokenizer
        self._encoder = Encoder(source.tokenizer)
        self._limits = Limits(args.max_length, args.truncation_mode, context_length(source.config))
        self._typed = options.load(options.forget, source.tokenizer)

        self._bare = formatted(options, self._typed, source.tokenizer, options.forget)
        self._check(with_placeholder(self._bare), options.forget)
        most = options.max_eval_rows
        self.samples = {"forget": take_sample(self._bare, self._encoder, most, options.forget, self._typed)}

        self.retain: Dataset | None = None
        self.holdout: Dataset | None = None
        recipe = Settings.of(args)
        for name, file in (("retain", options.retain), ("holdout", options.holdout)):
            if file is None:
                continue
            typed = other_file(options, self._typed, source.tokenizer, name)
            rows = formatted(options, typed, source.tokenizer, file)
            if name == "retain" and (METHODS[args.method].needs_retain or recipe.anchor_weight):
                self._check(with_placeholder(rows), file)
                self.retain = rows
            if name == "holdout" and recipe.needs_level and len(rows) >= 2 * _FEWEST_GUIDING_ROWS:
                self._check(with_placeholder(rows), file)
                self.holdout, rows = (rows.select(range(half, len(rows), 2), keep_in_memory=True) for half in (0, 1))
            self.samples[name] = take_sample(rows, self._encoder, most, file, typed if name == "retain" else None)

    def forget(self, progress_file: Path) -> Dataset:
        """The forget rows for the trainer. This is long work if a language model writes their templates."""
        options, args = self._options, self._args
        if not METHODS[args.method].needs_template:
            return self._bare
        # One process asks, and all train on the same templates.
        one_for_all = Settings.of(args).template_term == "log"
        asks = args.distributed_state.is_main_process
        own = options.apply(self._typed, args.seed, progress_file, one_for_all).to_list() if asks else None
        typed = Dataset.from_list(broadcast_object_list([own])[0])
        with warnings.catch_warnings(action="ignore"):  # they were given when the file was read
            rows = options.form().rows(typed, self._tokenizer, options.forget)
        self._check(rows, options.forget)
        return rows

    def _check(self, rows: Dataset, file: str) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):  # the trainer gives them
                prepare_dataset(rows, file, self._encoder, self._limits, self._args.dataset_num_proc)
        except InputError as error:
            if "document" not in rows.column_names:
                raise
            raise InputError(f"{error} For documents, lower --prompt_tokens and --answer_tokens.") from None


def formatted(options: Any, typed: Dataset, tokenizer: Any, file: str) -> Dataset:
    """The rows as the model is asked them, without templates, which some may lack."""
    bare = typed.remove_columns("chosen") if "chosen" in typed.column_names else typed
    return options.form().rows(bare, tokenizer, file)


def other_file(options: Any, forget: Dataset, tokenizer: Any, name: str) -> Dataset:
    """Read the file of the option `name`, which should hold none of the rows to `forget`."""
    file = getattr(options, name)
    rows = replace(options, template_column=None).load(file, tokenizer)
    to_forget = set(map(_identity, forget))
    shared = [number for number, row in enumerate(rows) if _identity(row) in to_forget]
    if len(shared) == len(rows):
        raise InputError(f"Every row of {file} is also one to forget. Give other rows as --{name}.")
    if shared:
        warnings.warn(
            f"{name_rows(file, shared)}: also among those to forget, which distorts the results. Remove them.",
            stacklevel=2,
        )
    return rows


def _identity(row: dict[str, Any]) -> str:
    return json.dumps([row["prompt"], row["rejected"]], sort_keys=True)
