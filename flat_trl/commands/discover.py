"""`flat-trl discover`: find what a model knows of a name, of records or of a document."""

from collections.abc import Sequence

from ..discovery.options import DiscoverOptions
from ..discovery.run import run
from ..flags import parse
from ..models.memory import MEASURING_ADVICE, if_out_of_memory
from .console import quiet_libraries, show

_DESCRIPTION = (
    "Find what a model knows, and write it as rows to unlearn: --model_name_or_path MODEL (--forget_name NAME | "
    "--forget FILE) OUT.jsonl."
)
_TAKE_A_FILE = ("--forget", "--output_file", "--output-file", "--template_file", "--template-file", "--config")


def main(argv: Sequence[str]) -> None:
    (options,) = parse((DiscoverOptions,), _with_output_flag(argv), _DESCRIPTION, "flat-trl discover")
    with quiet_libraries(), if_out_of_memory(MEASURING_ADVICE):
        outcome = run(options)
    show(outcome)


def _with_output_flag(argv: Sequence[str]) -> list[str]:
    """TRL's parser has only flags, and would take the file for one more name."""
    words = list(argv)
    for n in reversed(range(len(words))):
        is_value = words[n].startswith("-") or (n > 0 and words[n - 1] in _TAKE_A_FILE)
        if words[n].lower().endswith((".jsonl", ".json")) and not is_value:
            return [*words[:n], *words[n + 1 :], "--output_file", words[n]]
    return words
