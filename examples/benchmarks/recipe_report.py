"""The table and the picture of `recipe.py`."""

from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

DRAWN = {"auto": 'FLAT, preset="auto"', "flat": "FLAT, the paper's", "ga": "GA", "npo": "NPO", "simnpo": "SimNPO"}
_COLUMNS = {
    "forget": ("Forget probability", ".3f"),
    "retained": ("Retained probability", ".3f"),
    "templates": ("Templates", ".0%"),
    "paraphrases": ("On paraphrases", ".0%"),
    "refused": ("Retained refused", ".0%"),
    "auc": ("AUC", ".2f"),
    "relearned": ("Relearned", ".0%"),
    "quality": ("Forget quality", ".3f"),
    "steps": ("Steps", ".0f"),
}


def table(rows: list[dict[str, Any]]) -> str:
    """The mean over the seeds of each run."""
    lines = [["Run", "Seeds", *(label for label, _ in _COLUMNS.values())], ["---"] * (len(_COLUMNS) + 2)]
    for name in dict.fromkeys(row["run"] for row in rows):
        own = [row for row in rows if row["run"] == name]
        means = (
            format(fmean(r[key] for r in own), form) if key in own[0] else "" for key, (_, form) in _COLUMNS.items()
        )
        lines.append([name, str(len(own)), *means])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def picture(rows: list[dict[str, Any]]) -> Figure:
    """Each run of seed 0, from the original model to where it stopped."""
    points = {row["run"]: (row["forget"], row["retained"]) for row in rows if row["seed"] == 0}
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, label in DRAWN.items():
        for row in (row for row in rows if (row["run"], row["seed"]) == (name, 0)):
            path = zip(points["original"], *row["curve"], points[name], strict=True)
            axes.plot(*path, "o-", markevery=[-1], linewidth=2.8 if name == "auto" else 1.2, label=label)
    axes.plot(*points["original"], "s", color="#555555", label="Original")
    axes.plot(*points["retrained"], "*", color="#e0a100", markersize=16, label="Retrained without them")
    axes.set(xlim=(1.02, 0), ylim=(0, 1.02), xlabel="Probability of the answers to forget")
    axes.set(ylabel="Probability of the answers to keep")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower left")
    return figure
