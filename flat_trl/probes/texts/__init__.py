"""Built-in English texts, all model-written. The people, firms and events in them are invented."""

from importlib.resources import files


def lines(name: str) -> list[str]:
    """The lines of one of the files in this folder."""
    return files(__package__).joinpath(f"{name}.txt").read_text(encoding="utf-8").splitlines()
