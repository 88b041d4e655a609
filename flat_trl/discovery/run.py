"""The steps of `flat-trl discover`, in order."""

import os
from pathlib import Path
from typing import Any

from ..display import Outcome, counted
from ..errors import InputError
from ..flags import from_keywords
from ..inference.runner import Runner
from ..models.measuring import load_options, open_model, shared_tokenizer, start_processes
from ..models.products import fast_products
from ..outputs import check_rows_file
from .found import write_found
from .from_rows import from_rows
from .options import DiscoverOptions
from .search import Search

Name = str | os.PathLike[str]


def discover(model_name_or_path: Name, output_file: Name | None = None, **options: Any) -> list[dict[str, Any]]:
    """Do what `flat-trl discover` does. Each of its flags is a keyword, and `forget_name` is a name or a list.

    Returns:
        The rows that the model knows, as they are written to `output_file`. They hold the text to forget.
    """
    given = {"model_name_or_path": model_name_or_path, "output_file": output_file, **options}
    return run(*from_keywords([DiscoverOptions], given, "flat-trl discover")).results["rows"]


@fast_products()
def run(options: DiscoverOptions) -> Outcome:
    path = None if options.output_file is None else Path(options.output_file).expanduser()
    if path is not None:
        check_rows_file(path, [options.forget], options.overwrite)
    checkpoint = open_model(options)
    tokenizer = shared_tokenizer([checkpoint], options)
    options.form().resolve(tokenizer)
    state = start_processes(options)
    if state.num_processes > 1:
        raise InputError("The search runs in one process, which uses all GPUs. Start it without a launcher.")
    raw = options.load(options.forget, tokenizer) if options.forget else None

    search = Search(options, raw, options.seed)
    search.write_questions()
    runner = Runner.alone(checkpoint.load(**load_options(options, state)), tokenizer, options.batch_size)
    discovery = search.run(runner)
    if raw is not None and not search.has_records:
        own = from_rows(raw, options.forget, options, runner)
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
    return Outcome({"rows": [one.as_json() for one in discovery.found]}, lines)
