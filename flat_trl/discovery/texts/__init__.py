"""Built-in English wordings, all model-written. The people in from_sentence.txt are invented."""

from importlib.resources import files


def rows(name: str) -> list[list[str]]:
    """The tab-separated cells of each line of a file in this folder."""
    text = files(__package__).joinpath(f"{name}.txt").read_text(encoding="utf-8")
    return [line.replace(r"\n", "\n").split("\t") for line in text.splitlines()]
