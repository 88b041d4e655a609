"""Searches a model for what a request names."""

from datasets import Dataset

from ..display import counted, one_line
from ..inference.runner import Runner
from ..prompts.interview import Interview
from .found import Discovery, listing
from .from_documents import from_documents
from .from_name import from_name
from .from_records import from_records
from .options import RequestOptions
from .writing import written_questions


class Search:
    """`raw` has the rows of the request's file, if it has one."""

    def __init__(self, options: RequestOptions, raw: Dataset | None, seed: int) -> None:
        self._options = options
        self._seed = seed
        rows = [] if raw is None else raw.to_list()
        self._cells = [row for row in rows if row.get("field")]
        # A file that `discover` wrote has the questions on its documents already.
        asks = options.document_questions > 0 and not any(row.get("private_question") for row in rows)
        self._pieces = [row for row in rows if asks and row.get("document") and not row.get("forget_name")]
        self._questions: dict[str, list[str]] = {}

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

    def run(self, runner: Runner, documents: bool = True) -> Discovery:
        """What the model knows."""
        options, form = self._options, self._options.form().resolve(runner.tokenizer)
        interview = Interview(runner, [{**form.question("What?"), "rejected": form.answer("It"), "document": False}])
        discovery = Discovery()
        if self._cells:
            discovery.extend(from_records(self._cells, interview))
        if self._pieces and documents:
            discovery.extend(from_documents(self._pieces, options.document_questions, interview, self._seed))
        for name in options.names:
            found = from_name(name, interview, self._questions.get(name, ()), self._seed)
            discovery.found += found
            discovery.details += [one_line(f"{name}:" if found else f"{name}: nothing"), *listing(found)]
        if options.names:
            known = {row["forget_name"] for row in discovery.rows if row.get("forget_name") in options.names}
            discovery.counts.append(
                f"The model knows something of {len(known)} of {counted(len(options.names), 'name')}."
            )
        return discovery
