"""The ledger: every removal request that a model's owner has received, and what was done about it."""

import json
import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock

from .data.files.dataset import build_dataset
from .data.files.held import HeldRows
from .data.files.rows import Row, in_one_form
from .data.prompt_options import PromptOptions
from .errors import InputError
from .outputs import check_writable, read_versioned, write_text

FORMAT_VERSION = 1

_HINT = "Restore it from a copy, or give another --ledger."
_OWNER_ONLY = 0o600


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass
class Entry:
    """One request.

    Attributes:
        names, rows: What it named, and the rows of its file. They are in no prompt format, so they suit any model.
        found: The rows that models gave for its names, records or documents.
        id: Random, so that it says nothing of the request.
        runs: For each, the `date`, the `verdict`, and the hashes of the model `before` and `after`.
    """

    names: list[str]
    rows: list[Row]
    found: list[Row] = field(default_factory=list)
    id: str = field(default_factory=lambda: secrets.token_hex(6))
    date: str = field(default_factory=now)
    runs: list[dict[str, Any]] = field(default_factory=list)

    @property
    def all_rows(self) -> list[Row]:
        return [*self.rows, *self.found]


class Ledger:
    """The constructor reads the file if there is one. `asked_as` has the prompt options of its requests."""

    def __init__(self, file: str, must_exist: bool = False) -> None:
        self.path = Path(file).expanduser().resolve()
        if must_exist and not self.path.is_file():
            raise InputError(f"{file} does not exist. Give the file that `flat-trl unlearn` was given as --ledger.")
        if self.path.is_dir():
            raise InputError(f"{file} is a folder. Name a file, such as ledger.json.")
        self._read()

    def _read(self) -> None:
        self.entries: list[Entry] = []
        self.asked_as: dict[str, Any] = {}
        if self.path.exists():
            content = read_versioned(self.path, FORMAT_VERSION, _HINT)
            try:
                self.entries, self.asked_as = [Entry(**own) for own in content["requests"]], content["asked_as"]
            except (KeyError, TypeError):
                raise InputError(f"{self.path} is damaged, or no ledger. {_HINT}") from None

    def check_place(self, output_dir: Path) -> None:
        check_writable(self.path.parent, "--ledger")
        if self.path.is_relative_to(output_dir.resolve()):
            raise InputError(
                "The ledger holds the text to forget, so keep it outside --output_dir, which is handed on."
            )

    def check_format(self, options: PromptOptions) -> None:
        """Refuse a new request with which the earlier ones would be asked in words that the model never knew."""
        for name, value in self.asked_as.items():
            if getattr(options, name) != value:
                raise InputError(
                    f"The requests of {self.path} were asked with another --{name}: see its `asked_as`. Give the same, "
                    "or keep a second ledger."
                )

    def fill_in(self, options: PromptOptions) -> None:
        """Ask as the requests were asked, unless `options` say how."""
        if not any(_asked_as(options).values()):
            vars(options).update(self.asked_as)

    def held_rows(self, entries: Iterable[Entry]) -> HeldRows | None:
        rows = in_one_form([row for entry in entries for row in entry.all_rows])
        return HeldRows.of(build_dataset(rows, str(self.path)), str(self.path), is_read=True) if rows else None

    def entry_for(self, names: Sequence[str], rows: Iterable[Row]) -> Entry:
        """That of the same request, or a new one, which is stored by `record`."""
        new = Entry(list(names), list(map(stored, rows)))
        return next((own for own in self.entries if (own.names, own.rows) == (new.names, new.rows)), new)

    def record(self, entries: Sequence[Entry], options: PromptOptions, run: Mapping[str, Any] | None = None) -> None:
        """Store the `entries` with a further `run`. What another process has stored meanwhile stays."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path.with_name(f".{self.path.name}.lock")):
            self._read()
            known = {own.id: own for own in self.entries}
            for entry in entries:
                own = known.setdefault(entry.id, entry)
                own.found += [row for row in entry.found if row not in own.found]
                own.runs += [{"date": now(), **run}] if run else []
            self.entries, self.asked_as = list(known.values()), self.asked_as or _asked_as(options)
            content = {"asked_as": self.asked_as, "requests": list(map(asdict, self.entries))}
            text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1, ensure_ascii=False)
            write_text(self.path, text + "\n", mode=_OWNER_ONLY)


def stored(row: Row) -> Row:
    """Without the nulls that a data set gives a row for the columns of others."""
    return {name: value for name, value in row.items() if value is not None and value is not False}


def _asked_as(options: PromptOptions) -> dict[str, Any]:
    return {flag.name: getattr(options, flag.name) for flag in fields(PromptOptions)}
