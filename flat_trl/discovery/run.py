"""The steps of `flat-trl discover`, in order."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from datasets import Dataset
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..data.files.held import with_held_rows
from ..data.preview import preview
from ..display import Outcome, counted
from ..errors import InputError
from ..flags import from_keywords
from ..inference.runner import Runner
from ..models.loaded import Loaded, Name, if_loaded
from ..models.measuring import load_options, open_model, shared_tokenizer, start_processes
from ..models.products import fast_products
from ..outputs import check_rows_file
from .found import write_found
from .from_rows import from_rows
from .options import DiscoverOptions
from .search import Search


class FoundRows(list[dict[str, Any]]):
    """The rows that a model knows, which hold the text to forget. `print` shows only how many there are."""

    counts: Sequence[str] = ()

    def __str__(self) -> str:
        return "\n".join([*self.counts, f"{counted(len(self), 'row')} found."])


def discover(
    model_name_or_path: Name | PreTrainedModel,
    output_file: Name | None = None,
    *,
    forget: Name | Dataset = "",
    forget_name: Name | Sequence[Name] | None = None,
    tokenizer: PreTrainedTokenizerBase | None = None,
    **options: Any,
) -> FoundRows:
    """Do what `flat-trl discover` does, also for a model and rows in memory. Each other flag is a keyword too."""
    held = if_loaded(model_name_or_path, tokenizer)
    given = {"output_file": output_file, "forget": forget, "forget_name": forget_name, **options}
    keywords = with_held_rows({"model_name_or_path": held.name if held else model_name_or_path, **given})
    (parsed,) = from_keywords([DiscoverOptions], keywords, "flat-trl discover")
    results = run(parsed, held).results
    rows = FoundRows(results["rows"])
    rows.counts = results["counts"]
    return rows


@fast_products()
def run(options: DiscoverOptions, held: Loaded | None = None) -> Outcome:
    path = None if options.output_file is None else Path(options.output_file).expanduser()
    if path is not None:
        check_rows_file(path, [options.forget], options.overwrite)
    checkpoint = held or open_model(options)
    tokenizer = shared_tokenizer([checkpoint], options)
    options.form().resolve(tokenizer)
    state = start_processes(options)
    if state.num_processes > 1:
        raise InputError("The search runs in one process, which uses all GPUs. Start it without a launcher.")
    raw = options.load(options.forget, tokenizer) if options.forget else None
    preview(raw, options.names, options.name_origins, quotes=True)

    search = Search(options, raw, options.seed)
    search.write_questions()
    runner = Runner.alone(checkpoint.load(**load_options(options, state)), tokenizer, options.batch_size)
    discovery = search.run(runner)
    # The search has covered the cells of records.
    if raw is not None and (others := [n for n, row in enumerate(raw) if not row.get("field")]):
        own = from_rows(raw.select(others, keep_in_memory=True), options.forget, options, runner)
        own.extend(discovery)
        discovery = own

    lines = [*discovery.details, "", *discovery.counts]
    if not discovery.found:
        lines.append("Nothing was found. Other questions, or another --prompt_format, may still draw something out.")
    if path is not None:
        write_found(path, discovery.found)
        lines.append(f"Wrote {counted(len(discovery.found), 'row')} to {path}.")
    if path is not None and discovery.found:
        lines.append("It holds the text to forget. Review it, then give it to `unlearn` and `audit` as --forget.")
    return Outcome({"rows": [one.as_json() for one in discovery.found], "counts": discovery.counts}, lines)
