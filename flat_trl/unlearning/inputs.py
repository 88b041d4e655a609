"""The user's files, read and checked before any weights are loaded."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from accelerate.utils import broadcast_object_list
from datasets import Dataset

from ..config import FLATConfig
from ..data.files.dataset import build_dataset
from ..data.files.rows import in_one_form
from ..data.lengths import Limits
from ..data.preference import prepare_dataset, with_placeholder
from ..data.preview import preview
from ..data.row_options import identity
from ..data.storing import dataset_of
from ..data.tokenization import Encoder
from ..errors import InputError
from ..evaluation.forget_set import Sample, take_sample
from ..methods import method_of
from ..models.context import context_length
from ..models.loaded import Source
from ..templates.rows import templates_of
from .fields import UnlearnOptions

_FEWEST_GUIDING_ROWS = 8


class Inputs:
    """The constructor reads every file and checks every row that is trained on.

    Attributes:
        raw: The rows of the file to forget, as it was read.
        given: Those of them that are unlearned as they are. A record's cells are first looked for in the model.
        samples: The rows to measure, for each of `forget`, `retain` and `holdout` that was given.
        templates: Those that the rows were given, once `forget` was called.
        retain: The retain rows for the trainer, if the method trains on them.
        holdout: The half of the holdout that guides the preset. The other half is measured.
        evaluation: The formatted rows of the user's own evaluation.
    """

    def __init__(self, options: UnlearnOptions, args: FLATConfig, source: Source) -> None:
        self._options = options
        self._args = args
        self._tokenizer = source.tokenizer
        self._encoder = Encoder(source.tokenizer)
        self._limits = Limits(args.max_length, args.truncation_mode, context_length(source.config))
        options.form().resolve(source.tokenizer)
        max_rows = options.max_eval_rows
        self._source = options.forget or "What was found"
        self.templates: list[str] = []
        self.samples: dict[str, Sample] = {}
        self.raw = options.load(options.forget, source.tokenizer) if options.forget else None
        # A tracker may copy the console.
        preview(self.raw, options.names, options.name_origins, quotes=not args.report_to)
        self.given = [row for row in ([] if self.raw is None else self.raw.to_list()) if not row.get("field")]
        self._rows = list(self.given)
        if self.raw is not None:
            self._use(self.raw)

        self.evaluation = []
        if options.evaluation:
            raw = options.load_other("evaluation", self.raw or [], source.tokenizer)
            self.evaluation = options.formatted(raw, source.tokenizer, options.evaluation).to_list()
        self.retain: Dataset | None = None
        self.holdout: Dataset | None = None
        method = method_of(args)
        for name, file in (("retain", options.retain), ("holdout", options.holdout)):
            if file is None:
                continue
            raw = options.load_other(name, self.raw or [], source.tokenizer)
            rows = options.formatted(raw, source.tokenizer, file)
            if name == "retain" and method.uses_retain:
                self._check(with_placeholder(rows), file)
                self.retain = rows
            if name == "holdout" and method.takes_holdout and len(rows) >= 2 * _FEWEST_GUIDING_ROWS:
                self._check(with_placeholder(rows), file)
                self.holdout, rows = (rows.select(range(half, len(rows), 2), keep_in_memory=True) for half in (0, 1))
            self.samples[name] = take_sample(rows, self._encoder, max_rows, file, raw if name == "retain" else None)

    @property
    def is_empty(self) -> bool:
        return not self._rows

    def add(self, found: Sequence[dict[str, Any]]) -> None:
        """Also forget these rows of text."""
        if not found:
            return
        self._rows = _joined(self._rows, found)
        with warnings.catch_warnings(action="ignore"):  # they were given when the file was read
            self._use(build_dataset(self._rows, self._source))

    def checked(self) -> list[dict[str, Any]]:
        """The formatted rows for the verdict: those of the file in its order, trained on or not, then those found."""
        return self.formatted(_joined([] if self.raw is None else self.raw.to_list(), self._rows))

    def formatted(self, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        with warnings.catch_warnings(action="ignore"):  # they were given when the file was read
            return self._options.formatted(build_dataset(rows, self._source), self._tokenizer, self._source).to_list()

    def _use(self, raw: Dataset) -> None:
        options, source = self._options, self._source
        self._raw = raw
        self._without_templates = options.formatted(raw, self._tokenizer, source)
        self._check(with_placeholder(self._without_templates), source)
        sample = take_sample(self._without_templates, self._encoder, options.max_eval_rows, source, raw)
        self.samples = {"forget": sample, **{name: own for name, own in self.samples.items() if name != "forget"}}

    def forget(self, progress_file: Path) -> Dataset:
        """The forget rows for the trainer. This is long work if a language model writes their templates."""
        options, args = self._options, self._args
        if not method_of(args).needs_template:
            return self._without_templates
        # One process asks, and all train on the same templates.
        one_for_all = method_of(args).shares_template
        asks = args.distributed_state.is_main_process
        own = options.apply(self._raw, args.seed, progress_file, one_for_all).to_list() if asks else None
        raw = dataset_of(broadcast_object_list([own])[0])
        self.templates = templates_of(raw)
        with warnings.catch_warnings(action="ignore"):  # they were given when the file was read
            rows = options.form().rows(raw, self._tokenizer, self._source)
        self._check(rows, self._source)
        return rows

    def _check(self, rows: Dataset, file: str) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):  # the trainer gives them
                prepare_dataset(rows, file, self._encoder, self._limits, self._args.dataset_num_proc)
        except InputError as error:
            if "document" not in rows.column_names:
                raise
            raise InputError(f"{error} For documents, lower --prompt_tokens and --answer_tokens.") from None


def _joined(rows: Sequence[dict[str, Any]], more: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """`rows`, and those of `more` that are new."""
    both = in_one_form([*rows, *more])
    known = set(map(identity, both[: len(rows)]))
    return [row for n, row in enumerate(both) if n < len(rows) or identity(row) not in known]
