"""Rows that are in memory already, where a file's name could stand."""

from typing import TYPE_CHECKING, Any

from ..prompts import AS_GIVEN, are_bare

if TYPE_CHECKING:
    from datasets import Dataset


class HeldRows(str):
    """The name that messages give a `dataset`. If that `is_read`, it came from `load_forget_dataset`."""

    dataset: "Dataset"
    is_read: bool

    @classmethod
    def of(cls, dataset: "Dataset", name: str, is_read: bool = False) -> "HeldRows":
        held = cls(name)
        held.dataset, held.is_read = dataset.with_format(None), is_read
        return held

    def __deepcopy__(self, memo: object) -> "HeldRows":
        return self


def with_held_rows(keywords: dict[str, Any]) -> dict[str, Any]:
    """A command's keywords, with a name for each data set. Plain rows for a trainer are asked as they are."""
    from datasets import Dataset

    held = {name: HeldRows.of(own, f"`{name}`") for name, own in keywords.items() if isinstance(own, Dataset)}
    rows = [row for row in (held["forget"].dataset if "forget" in held else ()) if not row.get("document")]
    is_plain = rows and "rejected" in rows[0] and isinstance(rows[0].get("prompt"), str)
    is_formatted = is_plain and not (keywords.get("prompt_format") or are_bare(rows))
    return keywords | held | ({"prompt_format": AS_GIVEN} if is_formatted else {})
