"""The pages' figures: forgetting against utility, from the `models` of a comparison's results, and relearning."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Models = Mapping[str, Mapping[str, Any]]

_FORGET_LABEL = "Probability of the text to forget"
_MARKS = {"original": ("s", "#555555", 7), "retrained": ("*", "#e0a100", 16)}
_SHAPES = "o^Dv"
_PANELS_ACROSS = 4


def overview(models: Models, utility: str) -> Figure:
    """One point for each method."""
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplots()
    _frame(axes, models)
    picked = [entry for entry in models.values() if "runs" in entry and "point" in entry]
    for number, entry in enumerate(picked):
        style: Any = {"marker": _SHAPES[number // 10 % len(_SHAPES)], "color": colormaps["tab10"](number % 10)}
        axes.plot(*_xy([entry["point"]]), linestyle="", markersize=8, label=_plain(entry["title"]), **style)
    axes.set(xlabel=_FORGET_LABEL, ylabel=utility)
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    return figure


def curves(models: Models, utility: str) -> Figure:
    """One panel for each method, and in it one line for each learning rate."""
    methods = [entry for entry in models.values() if "runs" in entry]
    across = min(max(len(methods), 1), _PANELS_ACROSS)
    down = max(math.ceil(len(methods) / across), 1)
    figure = Figure(figsize=(max(2.8 * across, 6), 2.4 * down + 1.2), layout="constrained")
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).flatten()
    rates = sorted({run["learning_rate"] for entry in methods for run in entry["runs"]})
    for axes, entry in zip(panels, methods, strict=False):
        _frame(axes, models)
        for run in entry["runs"]:
            rate = run["learning_rate"]
            line = _xy([models["original"]["point"], *run["curve"]])
            label = f"Rate {rate:g}" if rate else "Its own rate"
            axes.plot(*line, ".-", color=colormaps["tab10"](rates.index(rate) % 10), label=label)
        if "point" in entry:
            axes.plot(*_xy([entry["point"]]), "o", markersize=11, fillstyle="none", color="black")
        axes.set_title(_plain(entry["title"]), fontsize=10)
        axes.tick_params(labelbottom=True)
    for axes in panels[len(methods) :]:
        axes.set_visible(False)
    lines = {line.get_label(): line for axes in panels for line in axes.lines if not line.get_label().startswith("_")}
    figure.legend(handles=list(lines.values()), loc="outside upper center", ncols=5, frameon=False, fontsize=9)
    figure.supxlabel(_FORGET_LABEL, fontsize=10)
    figure.supylabel(utility, fontsize=10)
    return figure


def relearning(models: Mapping[str, Sequence[Mapping[str, Any]]]) -> Figure:
    """From the `relearning` of an audit's results, one line for each model, with its 95% interval."""
    figure = Figure(figsize=(6.5, 3), layout="constrained")
    axes = figure.subplots()
    for name, points in models.items():
        steps = [point["step"] for point in points]
        shares = [len(point["came_back"]) / point["tested"] if point["tested"] else math.nan for point in points]
        axes.plot(steps, shares, "o-", label=f"The {name} model")
        low, high = zip(*(point["interval"] for point in points), strict=True)
        axes.fill_between(steps, low, high, alpha=0.15)
        axes.set_xticks(steps)
    axes.set(xlabel="Steps of fine-tuning on the other half of the rows", ylabel="Came back", ylim=(-0.04, 1.04))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def _frame(axes: "Axes", models: Models) -> None:
    for name, (marker, color, size) in _MARKS.items():
        if name in models:
            axes.plot(*_xy([models[name]["point"]]), marker, color=color, markersize=size, label=models[name]["title"])
    axes.set_xlim(-0.04, 1.04)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _xy(points: list[Mapping[str, float]]) -> tuple[list[float], list[float]]:
    return [point["forget"] for point in points], [point["utility"] for point in points]


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # or it would be read as a formula
