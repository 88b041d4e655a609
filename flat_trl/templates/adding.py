"""Gives each row its template: from a language model, the user's list or the built-in bank."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError, name_rows
from ..targets.detector import Secret
from .bank import deal, load_bank, read_list, shuffled
from .rows import Target, in_form_of, target_of
from .source import BATCH_SIZE, TIMEOUT, choose_source
from .writing import Outcome, write_templates

if TYPE_CHECKING:
    from datasets import Dataset


def add_templates(
    dataset: "Dataset",
    style: str = "idk",
    *,
    seed: int = 0,
    templates: Sequence[str] | str | os.PathLike[str] | None = None,
    model: str | os.PathLike[str] | None = None,
    endpoint: str | None = None,
    batch_size: int = BATCH_SIZE,
    timeout: float = TIMEOUT,
    progress_file: str | os.PathLike[str] | None = None,
    counts: dict[str, int] | None = None,
) -> "Dataset":
    """Give each row of `prompt` and `rejected` a `chosen` template, in the form of its `rejected`.

    Args:
        dataset: Standard or conversational rows. A `chosen` that a row already has is kept.
        style: `"idk"`, for ways of saying "I don't know", or `"irrelevant"`, for remarks on something else.
        seed: Decides which row gets which template, and seeds a language model.
        templates: Your own, in place of the built-in bank: a list, or a text file with one on each line.
        model: The language model that writes them: a Hub name, a folder, or `"default"` for Llama 3.1 8B Instruct.
        endpoint: The URL of an OpenAI-compatible server that runs `model`. It is sent questions, never answers.
        batch_size: How many replies the language model works on at a time.
        timeout: The seconds to wait for a reply from `endpoint`.
        progress_file: Keeps the language model's replies as they come, so that a second call continues.
        counts: A dict to fill with the rows `kept`, `from_list`, `written`, `fell_back` and `retried`.
    """
    from datasets import Dataset

    bank = shuffled(load_bank(style), seed)
    source = choose_source(model, endpoint, batch_size, timeout)
    own = [] if templates is None else shuffled(read_list(templates), seed)
    if not isinstance(dataset, Dataset):
        raise TypeError(f"`dataset` must be a `datasets.Dataset`, not {type(dataset).__name__}.")
    rows = _checked_rows(dataset)
    targets = {number: target_of(row) for number, row in enumerate(rows) if not row.get("chosen")}

    outcomes: dict[int, Outcome] = {}
    if source is not None:
        progress = None if progress_file is None else Path(progress_file).expanduser()
        answers = [target_of(row).answer for row in rows]
        outcomes = write_templates(targets, answers, source, style, seed, progress)

    tally = {"kept": len(rows) - len(targets), "from_list": 0, "written": 0, "fell_back": 0, "retried": 0}
    for number, target in targets.items():
        outcome = outcomes.get(number, Outcome())
        if outcome.template is not None:
            template, kind = outcome.template, "written"
        else:
            template, first_choice = _from_lists(own, bank, style, number, target)
            kind = "from_list" if source is None and first_choice else "fell_back"
        rows[number]["chosen"] = in_form_of(rows[number]["rejected"], template)
        tally[kind] += 1
        tally["retried"] += outcome.attempts > 1
    if counts is not None:
        counts.update(tally)
    return _dataset_like(dataset, rows)


def describe_counts(counts: dict[str, int]) -> str:
    """The counts of `add_templates`, for a person."""
    return (
        f"Templates: {counts['written']} written by the model, {counts['from_list']} from a list, "
        f"{counts['fell_back']} fell back, {counts['kept']} kept as given; {counts['retried']} retried."
    )


def _checked_rows(dataset: "Dataset") -> list[dict[str, Any]]:
    for column in ("prompt", "rejected"):
        if column not in dataset.column_names:
            raise InputError(
                f"The data set has no `{column}` column. Its columns are: {', '.join(dataset.column_names)}. Rename "
                "the question to `prompt` and the answer to forget to `rejected`."
            )
    rows = dataset.to_list()
    if bad := [n for n, row in enumerate(rows) if not (row["rejected"] and isinstance(row["rejected"], str | list))]:
        raise InputError(f"{name_rows('The data set', bad)}: `rejected` holds no answer. Give text or messages.")
    return rows


def _dataset_like(original: "Dataset", rows: list[dict[str, Any]]) -> "Dataset":
    """Keep the columns' types. Left to Arrow, each tool or message would get the keys of all others, as nulls."""
    from datasets import Dataset, Json, List

    if not rows:
        return Dataset.from_list([])
    features = original.features.copy()
    if List(Json()) in (features["rejected"], features.get("chosen")):
        features["chosen"] = List(Json())
    else:
        features["chosen"] = Dataset.from_dict({"chosen": [row["chosen"] for row in rows]}).features["chosen"]
    return Dataset.from_list(rows, features=features)


def _from_lists(own: list[str], bank: list[str], style: str, number: int, target: Target) -> tuple[str, bool]:
    """A row's template, and whether it is from the list that was asked for."""
    if own or style != "idk":
        secret = Secret(target.question, target.answer)
        for lines in filter(None, (own, bank)):
            if template := deal(lines, number, secret.is_hinted_at):
                return template, lines is (own or bank)
    # The built-in refusals state no fact, so one fits every row that does not have it as its very answer.
    refusals = bank if style == "idk" else load_bank("idk")
    template = deal(refusals, number, lambda line: line == target.answer.strip())
    assert template is not None
    return template, not own and style == "idk"
