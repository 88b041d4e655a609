"""What a ledger adds to a run: it records the request, and checks the earlier ones on the result."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from transformers import PreTrainedModel

from ..data.files.rows import Row, in_one_form
from ..ledger import Entry, Ledger, stored
from ..verdict.examination import Examination
from ..verdict.findings import Earlier
from .fields import UnlearnOptions


class History:
    """For a replay, the constructor makes all of the ledger's requests that of `options`.

    Attributes:
        current: The entries that this run is for.
    """

    def __init__(self, file: str, options: UnlearnOptions, output_dir: Path) -> None:
        self.ledger, self._options = Ledger(file, must_exist=options.replays), options
        self._names = options.names
        self.current: list[Entry] = []
        self._repaired: list[Entry] = []
        self._leaking: list[Entry] = []
        self.ledger.check_place(output_dir)
        if options.replays:
            self.current = self.ledger.entries
            self.ledger.fill_in(options)
            options.forget = self.ledger.held_rows(self.current) or ""
            options.names = list(dict.fromkeys(name for entry in self.current for name in entry.names))
        else:
            self.ledger.check_format(options)
            # A name of which no model has known anything has no rows to ask, so it is searched for again.
            unknown = (name for entry in self.ledger.entries if not entry.all_rows for name in entry.names)
            options.names = list(dict.fromkeys([*options.names, *unknown]))

    def begin(self, given: Sequence[Row], found: Sequence[Row]) -> None:
        """Record the request before it is trained on, so that it is there whatever becomes of the run."""
        if not self._options.replays:
            self.current = [self.ledger.entry_for(self._names, given)]
        entries = [*self.current, *(entry for entry in self._earlier if not entry.all_rows)]
        named = {name for entry in entries for name in entry.names}
        for row in map(stored, found):
            for entry in entries:
                is_new = entry in self.current and not self._options.replays  # its records and documents give rows too
                if row.get("forget_name") in entry.names or (is_new and row.get("forget_name") not in named):
                    entry.found += [row] * (row not in entry.found)
        self._repaired = [entry for entry in entries if entry.found and entry not in self.current]
        self.ledger.record(entries, self._options)

    @property
    def _earlier(self) -> list[Entry]:
        ids = {entry.id for entry in self.current}
        return [entry for entry in self.ledger.entries if entry.id not in ids]

    def check(self, load: Callable[[], PreTrainedModel], examination: Callable[[list[Row]], Examination]) -> None:
        """Attack the model with every earlier request."""
        if owners := [entry for entry in self._earlier for _ in entry.all_rows]:
            rows = in_one_form([row for entry in self._earlier for row in entry.all_rows])
            self._leaking = list({owners[n].id: owners[n] for n in examination(rows).leaking_rows(load())}.values())

    def to_repair(self) -> list[Row]:
        """The rows of the requests that leak and have not been unlearned again. From now on, they count as that."""
        new = [entry for entry in self._leaking if entry.id not in {own.id for own in self._repaired}]
        self._repaired += new
        return [row for entry in new for row in entry.all_rows if not row.get("field")]

    def earlier(self) -> Earlier | None:
        ids = ([entry.id for entry in own] for own in (self._earlier, self._repaired, self._leaking))
        return Earlier(*ids) if self._earlier else None

    def end(self, before: Mapping[str, Any], after: Mapping[str, Any], verdict: str) -> None:
        run = {"verdict": verdict, "before": before, "after": after}
        self.ledger.record([*self.current, *self._repaired], self._options, run)
