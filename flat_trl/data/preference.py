"""Prepares a preference data set for training. Every row is checked and tokenized; none is dropped."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from datasets import Dataset, Features, IterableDataset, List, Value
from trl import extract_prompt

from ..errors import InputError, name_rows
from .lengths import Finding, Limits, longest
from .prompts import PLAIN, PromptFormat, are_bare
from .storing import dataset_of
from .tokenization import Encoder
from .validation import check_columns, find_problem

TOKEN_COLUMNS = ["prompt_ids", "chosen_ids", "rejected_ids"]
STREAM_PREVIEW = 256  # rows of a stream that are checked before training; later ones are checked as they arrive

Row = Mapping[str, Any]

_MERGED = (
    "the prompt's last tokens change when an answer follows, so they count as part of the answer, as in DPOTrainer. "
    "With plain text, move a space at the prompt's end to the start of the answers."
)
_BARE = (
    "{} has bare questions, with not even a space before the answers, so they are put into the model's {}. For plain "
    "text, start each answer with a space."
)
_SAME_TOKENS = "`chosen` and `rejected` give the same tokens. Put a template answer in `chosen`."
_NO_TOKENS = "an answer gives no tokens. Check that the chat template writes the assistant's turn."


def prepare_dataset(
    dataset: Dataset | IterableDataset,
    source: str,
    encoder: Encoder,
    limits: Limits,
    num_proc: int | None = None,
    answer_name: str = "rejected",
) -> Dataset | IterableDataset:
    """Add `TOKEN_COLUMNS`, and `prompt` where it is implicit.

    Messages call the data set `source`, and its answers `answer_name`.
    """
    if not isinstance(dataset, Dataset | IterableDataset):
        raise TypeError(
            f"{source} must be a `datasets.Dataset` or `IterableDataset`, not {type(dataset).__name__}. Pick a split "
            "of a `DatasetDict`, or wrap a list of rows with `Dataset.from_list`."
        )
    if isinstance(dataset, Dataset) and dataset.format["type"] == "custom":
        dataset = dataset_of(list(dataset))  # apply `with_transform` once, since the format is reset below
    dataset = dataset.with_format(None)
    if dataset.column_names:
        check_columns(source, dataset.column_names)  # before a row is read, which would decode its images
    first = next(iter(dataset), None)
    if first is None:
        raise InputError(f"{source} has no rows. Check the split and any filter.")
    check_columns(source, list(first))

    if isinstance(dataset, Dataset) and are_bare(dataset):
        form = "chat template" if encoder.tokenizer.chat_template else f"format {PLAIN!r}"
        warnings.warn(_BARE.format(source, form), stacklevel=2)
        dataset = PromptFormat().rows(dataset, encoder.tokenizer, source)

    steps = _Steps(source, encoder, limits, answer_name)
    if isinstance(dataset, IterableDataset):
        preview = list(islice(dataset, STREAM_PREVIEW))
        steps.check_rows(enumerate(preview))
        steps.check_tokens((n, steps.tokenize(row, n)) for n, row in enumerate(preview))
        return dataset.map(steps.streamed, with_indices=True)

    steps.check_rows(enumerate(dataset))
    # Stated, since a first batch of empty prompts would be inferred as lists of nulls.
    features = {"prompt": dataset.features["chosen"], **dataset.features, "_merged": Value("bool")}
    features.update({column: List(Value("int64")) for column in TOKEN_COLUMNS})
    tokenized = dataset.map(
        steps.tokenize,
        with_indices=True,
        features=Features(features),
        num_proc=num_proc,
        keep_in_memory=True,  # leave no copy of the forget text in the data set's cache folder
        load_from_cache_file=False,
        desc=f"Tokenizing {source}",
    )
    steps.check_tokens(enumerate(tokenized.select_columns([*TOKEN_COLUMNS, "_merged"])))
    return tokenized.remove_columns("_merged")


def with_placeholder(dataset: Dataset | IterableDataset) -> Dataset | IterableDataset:
    """Fill a missing `chosen` column, for a method that never reads it: collators and checks expect both answers."""
    if not isinstance(dataset, Dataset | IterableDataset):
        return dataset
    first: Row = next(iter(dataset.with_format(None)), {})
    if "chosen" in first or not {"prompt", "rejected"} <= first.keys():
        return dataset

    def add(row: Row) -> Row:
        text = " ?" if "-" in str(row["rejected"]) else " -"
        return {"chosen": [{"role": "assistant", "content": text}] if isinstance(first["prompt"], list) else text}

    in_memory = {"keep_in_memory": True, "load_from_cache_file": False} if isinstance(dataset, Dataset) else {}
    return dataset.with_format(None).map(add, **in_memory)


def without_tokens(dataset: Dataset) -> Dataset:
    """Of a prepared data set, what says how each row is asked and answered."""
    wanted = ("prompt", "rejected", "tools", "chat_template_kwargs", "document", "forget_name")
    return dataset.select_columns([name for name in wanted if name in dataset.column_names])


def _explicit(row: Row) -> Row:
    return row if "prompt" in row else {**row, **extract_prompt(dict(row))}


@dataclass
class _Steps:
    """The steps of preparation, for many rows at once or for one row of a stream."""

    source: str
    encoder: Encoder
    limits: Limits
    answer_name: str
    _told: set[tuple[int, Finding]] = field(default_factory=set)  # a stream brings each row again every epoch

    def check_rows(self, rows: Iterable[tuple[int, Row]]) -> None:
        problems = ((n, self._problem(row)) for n, row in rows)
        self._report((n, Finding(problem, fatal=True), 0) for n, problem in problems if problem)

    def tokenize(self, row: Row, number: int) -> dict[str, Any]:
        row = _explicit(row)
        try:
            prompt_ids, (chosen_ids, rejected_ids), merged = self.encoder(row, [row["chosen"], row["rejected"]])
        except Exception as error:  # chat templates raise whatever they like
            raise InputError(f"{name_rows(self.source, [number])} cannot be tokenized: {error}") from error
        return {
            **row,
            "prompt_ids": prompt_ids,
            "chosen_ids": chosen_ids,
            "rejected_ids": rejected_ids,
            "_merged": merged,
        }

    def check_tokens(self, rows: Iterable[tuple[int, Row]]) -> None:
        self._report((n, finding, longest(row)) for n, row in rows for finding in self._findings(row))

    def streamed(self, row: Row, number: int) -> dict[str, Any]:
        self.check_rows([(number, row)])
        tokenized = self.tokenize(row, number)
        self.check_tokens([(number, tokenized)])
        del tokenized["_merged"]
        return tokenized

    def _problem(self, row: Row) -> str | None:
        eos = self.encoder.tokenizer.eos_token or ""
        problem = find_problem(row, eos, self.answer_name)
        if problem or "prompt" in row:
            return problem
        return find_problem(_explicit(row), eos, self.answer_name)  # taking out the prompt can leave an answer empty

    def _findings(self, row: Row) -> Iterable[Finding]:
        if not (row["chosen_ids"] and row["rejected_ids"]):
            yield Finding(_NO_TOKENS, fatal=True)
        elif row["chosen_ids"] == row["rejected_ids"]:
            yield Finding(_SAME_TOKENS, fatal=True)
        elif finding := self.limits.check(row):
            yield finding
        if row["_merged"]:
            yield Finding(_MERGED, fatal=False)

    def _report(self, findings: Iterable[tuple[int, Finding, int]]) -> None:
        """Warn once for each kind of finding, and raise one error for all fatal ones."""
        rows: dict[Finding, list[int]] = defaultdict(list)
        most = 0
        for number, finding, length in findings:
            most = max(most, length)
            if finding.fatal or (number, finding) not in self._told:
                rows[finding].append(number)
                self._told.add((number, finding))
        errors = []
        for finding, numbers in rows.items():
            message = f"{name_rows(self.source, numbers)}: {finding.message.replace('{length}', str(most))}"
            if finding.fatal:
                errors.append(message)
            else:
                warnings.warn(message, stacklevel=2)
        if errors:
            raise InputError("\n".join(errors))
