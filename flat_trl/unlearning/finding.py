"""The part of `flat-trl unlearn` that finds rows before training."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from accelerate.utils import broadcast_object_list, release_memory
from transformers import PreTrainedModel

from ..config import FLATConfig
from ..discovery.found import Discovery, Found, write_found
from ..discovery.search import Search
from ..inference.runner import Runner
from ..methods.auto.settings import preset_of
from ..models.loaded import Source
from ..outputs import check_rows_file
from .fields import UnlearnOptions
from .inputs import Inputs

logger = logging.getLogger(__name__)


class Finder:
    """Adds what it finds to `inputs`, and logs only counts. `load` reads a model for inference.

    Attributes:
        details: What it found, for the terminal.
        rows: The same as rows.
    """

    def __init__(
        self, options: UnlearnOptions, args: FLATConfig, inputs: Inputs, load: Callable[[Source], PreTrainedModel]
    ) -> None:
        self._args = args
        self._inputs = inputs
        self._load = load
        self._search = Search(options, inputs.raw, args.seed)
        self._asks_documents = preset_of(args) == "auto" and self._search.has_documents
        self._is_needed = bool(options.names) or self._search.has_records or self._asks_documents
        self.details: list[str] = []
        self.rows: list[dict[str, Any]] = []
        self._file = None if options.found_file is None else Path(options.found_file).expanduser()
        if self._file is not None:
            check_rows_file(self._file, [options.forget], options.overwrite_output_dir, "--overwrite_output_dir")

    def search(self, source: Source) -> None:
        if not self._is_needed:
            return
        logger.info("Finding what the model knows")
        discovery = None
        if self._args.distributed_state.is_main_process:
            self._search.write_questions()
            runner = Runner.alone(self._load(source), source.tokenizer, self._args.per_device_eval_batch_size)
            discovery = self._search.run(runner, self._asks_documents)
            del runner
        self._add(broadcast_object_list([discovery])[0])

    def _add(self, discovery: Discovery) -> None:
        release_memory()  # the model that was asked makes room for the one to train
        for line in discovery.counts:
            logger.info("%s", line)
        self.details += discovery.details
        self.rows = discovery.rows
        self._inputs.add(discovery.rows)
        if self._file is not None and self._args.should_save:
            write_found(self._file, [*(Found(row, "", 0, 0) for row in self._inputs.given), *discovery.found])
