"""What the command needs of a task. Building one reads and checks its data."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

from ...data.json_files import read_values, write_json
from ...errors import InputError
from ..table import Summary

FORMAT_VERSION = 1

Logs = dict[str, Any]

RETRAINED_FLAGS = "--retrained_model_name_or_path or --retrained_logs"
MIA_NOTE = "mia_* is the chance that a forget text scores above a holdout text: 1 gives the forget set away."


class Task(Protocol):
    rows: dict[str, int]  # the size of each set, once `check` has run

    def check(self, tokenizer: Any, context: int | None) -> None:
        """Refuse data that this tokenizer or context cannot take."""

    def read_logs(self, path: Path, tokenizer: Any) -> Logs:
        """Read a retrained model's logs, and refuse those of other rows."""

    def write_logs(self, logs: Logs, path: Path) -> None: ...

    def evaluate(self, model: Any, tokenizer: Any, as_reference: bool) -> Logs: ...

    def summarize(self, logs: Logs, retrained: Logs | None, reference: Logs | None) -> Summary: ...

    def notes(self, summary: Summary) -> Iterator[str]:
        """What a reader of the table needs to know."""


class OwnLogs:
    """The log files of the tasks that have no format of their own."""

    name: str

    def write_logs(self, logs: Logs, path: Path) -> None:
        write_json(path, {"format_version": FORMAT_VERSION, "task": self.name, **logs})

    def _read(self, path: Path) -> Logs:
        (_, logs), *others = read_values(path)
        if others or not isinstance(logs, dict) or logs.get("task") != self.name or "results" in logs:
            raise InputError(f"{path} is not a log of this task. Give _logs/model.json of `evaluate {self.name}`.")
        if logs.get("format_version") != FORMAT_VERSION:
            raise InputError(f"{path} is in another version of the format. Update flat-trl, or evaluate again.")
        return {key: value for key, value in logs.items() if key not in ("format_version", "task")}
