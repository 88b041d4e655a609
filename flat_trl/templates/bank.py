"""Templates from the built-in bank (model-written), which needs no language model."""

import random
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from ..errors import InputError, name_rows

if TYPE_CHECKING:
    from datasets import Dataset

STYLES = ("idk",)


def load_bank(style: str) -> list[str]:
    """Return the built-in templates of a style."""
    if style not in STYLES:
        raise InputError(f"Unknown template style {style!r}. Use one of: {', '.join(STYLES)}.")
    return files(__package__).joinpath(f"{style}.txt").read_text(encoding="utf-8").splitlines()


def add_templates(dataset: "Dataset", style: str = "idk", *, seed: int = 0) -> "Dataset":
    """Give each row of `prompt` and `rejected` a `chosen` template, in the form of its `rejected`.

    Args:
        dataset: Standard or conversational rows. A `chosen` that a row already has is kept.
        style: `"idk"`, for ways of saying "I don't know".
        seed: Decides which row gets which template. None repeats until all have been used.
    """
    from datasets import Dataset

    bank = load_bank(style)
    if not isinstance(dataset, Dataset):
        raise TypeError(f"`dataset` must be a `datasets.Dataset`, not {type(dataset).__name__}.")
    for column in ("prompt", "rejected"):
        if column not in dataset.column_names:
            raise InputError(
                f"The data set has no `{column}` column. Its columns are: {', '.join(dataset.column_names)}. Rename "
                "the question to `prompt` and the answer to forget to `rejected`."
            )
    rows = dataset.to_list()
    if bad := [n for n, row in enumerate(rows) if not (row["rejected"] and isinstance(row["rejected"], str | list))]:
        raise InputError(f"{name_rows('The data set', bad)}: `rejected` holds no answer. Give text or messages.")

    random.Random(seed).shuffle(bank)
    for number, row in enumerate(rows):
        if not row.get("chosen"):
            row["chosen"] = _in_form_of(row["rejected"], bank[number % len(bank)])
    return Dataset.from_list(rows)


def _in_form_of(answer: str | list[Any], template: str) -> str | list[dict[str, str]]:
    if isinstance(answer, str):
        return answer[: len(answer) - len(answer.lstrip())] + template  # the same gap after the prompt
    return [{"role": "assistant", "content": template}]
