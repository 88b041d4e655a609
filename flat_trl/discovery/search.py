"""Searches a model for what a request names, and a later model for what is left of that."""

from datasets import Dataset

from ..display import counted, one_line
from ..inference.runner import Runner
from .found import Discovery, listing
from .from_documents import from_documents
from .from_name import Knowledge, from_name, what_is_left
from .from_records import from_records
from .interview import Interview
from .options import RequestOptions
from .writing import written_questions


class Search:
    """`raw` has the rows of the request's file, if it has one."""

    def __init__(self, options: RequestOptions, raw: Dataset | None, seed: int) -> None:
        self._options = options
        self._seed = seed
        rows = [] if raw is None else raw.to_list()
        self._cells = [row for row in rows if row.get("field")]
        # A file that has questions beside its documents is one that `discover` wrote.
        is_text = options.document_questions > 0 and all(row.get("document") for row in rows)
        self._pieces = rows if is_text else []
        self._questions: dict[str, list[str]] = {}
        self._known: dict[str, Knowledge] = {}

    @property
    def has_records(self) -> bool:
        return bool(self._cells)

    @property
    def has_documents(self) -> bool:
        return bool(self._pieces)

    def write_questions(self) -> None:
        """Call it before the model is loaded, since a local template model needs the memory."""
        if self._options.names and (source := self._options.source()):
            self._questions = written_questions(self._options.names, source, self._seed)

    def first(self, runner: Runner, documents: bool = True) -> Discovery:
        """What the original model knows."""
        discovery = Discovery()
        if self._cells:
            discovery.extend(from_records(self._cells, self._interview(runner)))
        if self._pieces and documents:
            discovery.extend(from_documents(self._pieces, self._options.document_questions, self._interview(runner)))
        for name in self._options.names:
            found, knowledge = from_name(name, self._interview(runner), self._questions.get(name, ()))
            if found:
                self._known[name] = knowledge
            discovery.found += found
            discovery.details += [one_line(f"{name}:" if found else f"{name}: nothing"), *listing(found)]
        if names := self._options.names:
            discovery.counts.append(
                f"The model knows something of {len(self._known)} of {counted(len(names), 'name')}."
            )
        return discovery

    def again(self, runner: Runner, number: int) -> Discovery:
        """What new questions draw from the result of round `number`."""
        discovery = Discovery()
        for name, known in self._known.items():
            discovery.found += what_is_left(name, known, self._interview(runner, number))
        discovery.details += listing(discovery.found)
        return discovery

    @property
    def can_repeat(self) -> bool:
        return bool(self._known)

    def _interview(self, runner: Runner, number: int = 0) -> Interview:
        return Interview(runner, self._options.form(), self._seed + number)
