"""Built-in English texts, all model-written. The people, firms and events in them are invented."""

from functools import cache
from importlib.resources import files


@cache
def rows(name: str) -> list[list[str]]:
    """The tab-separated cells of each line of one of the files in this folder, but for comments."""
    text = files(__package__).joinpath(f"{name}.txt").read_text(encoding="utf-8")
    return [line.replace("\\n", "\n").split("\t") for line in text.splitlines() if line and not line.startswith("# ")]


def lines(name: str) -> list[str]:
    return [row[0] for row in rows(name)]
