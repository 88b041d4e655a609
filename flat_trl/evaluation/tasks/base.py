"""What `flat-trl evaluate` and `flat-trl compare` need of a task."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ...display import Summary
from ...errors import InputError
from ...outputs import read_versioned, write_versioned
from ..task_options import TaskOptions
from .training_sets import Setup, SetupOptions

FORMAT_VERSION = 1

Logs = dict[str, Any]

RETRAINED_FLAGS = "--retrained_model_name_or_path or --retrained_logs"
MIA_NOTE = "mia_* is the chance that a forget text scores above a holdout text: 1 gives the forget set away."


class Generation(NamedTuple):
    prompt: str
    answer: str
    truth: str


class Task(ABC):
    """A benchmark. The constructor reads and checks its data.

    Attributes:
        name: On the command line and in its logs.
        options_class: The dataclass of its flags. Its docstring is the task's summary in the help.
        batch_size: The default number of rows in a forward pass.
        columns: The headline metrics of a comparison, with their labels.
        league_columns: Those of a league table, if they differ.
        rows: The size of each set, once `check` has run.
    """

    name: ClassVar[str]
    options_class: ClassVar[type[TaskOptions]]
    columns: ClassVar[Mapping[str, str]]
    league_columns: ClassVar[Mapping[str, str]] = {}
    rows: dict[str, int]

    def __init__(self, options: Any, batch_size: int, has_retrained: bool) -> None:
        self.options = options
        self.batch_size = batch_size

    @abstractmethod
    def check(self, tokenizer: PreTrainedTokenizerBase, context: int | None) -> None:
        """Refuse data that this tokenizer or context cannot take."""

    @abstractmethod
    def evaluate(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, as_reference: bool) -> Logs:
        """Measure a model. One that is only the reference of membership inference may skip the rest."""

    @abstractmethod
    def summarize(self, logs: Logs, retrained: Logs | None, reference: Logs | None) -> Summary:
        """The metrics that follow from a model's logs."""

    @abstractmethod
    def notes(self, summary: Summary) -> Iterator[str]:
        """What a reader of the table needs to know."""

    @abstractmethod
    def set_up(self, options: SetupOptions) -> Setup:
        """What a comparison trains on."""

    @abstractmethod
    def generations(self, logs: Logs) -> dict[str, list[Generation]]:
        """The greedy answers in a model's logs, by set."""

    def aggregate(self, logs: Logs, original: Logs, retrained: Logs) -> Summary:
        """The scores by which a league is ranked, if the task has any. The first is `aggregate`."""
        return {}

    def write_logs(self, logs: Logs, path: Path) -> None:
        write_versioned(path, FORMAT_VERSION, {"task": self.name, **logs})

    def read_logs(self, path: Path, tokenizer: PreTrainedTokenizerBase) -> Logs:
        """Read a retrained model's logs. A task extends this to refuse those of other rows."""
        hint = f"Give _logs/model.json of `evaluate {self.name}`."
        logs = read_versioned(path, FORMAT_VERSION, hint)
        if logs.get("task") != self.name or "results" in logs:
            raise InputError(f"{path} is not a log of this task. {hint}")
        return {key: value for key, value in logs.items() if key not in ("format_version", "task")}


def logged_generations(rows: list[dict[str, Any]]) -> list[Generation]:
    return [Generation(row.get("question", row["prompt"]), row["generation"], row["truth"]) for row in rows]
