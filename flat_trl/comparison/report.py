"""Shows a comparison: a table in the terminal, and a page."""

from collections.abc import Iterator, Mapping
from typing import Any

from ..data.sampling import evenly_spaced
from ..display import summary_table
from ..evaluation.tasks.base import Task
from ..evaluation.tasks.training_sets import Setup
from ..outputs import LOGS_FOLDER
from ..report import plots
from ..report.page import image, write_page
from . import league
from .plan import DERIVED, Plan
from .record import FILE_NAME, Record

PAGE = "report.html"
_EXAMPLES = 4  # of each set


def write(plan: Plan, task: Task, setup: Setup, record: Record, logs: Mapping[str, Any]) -> list[str]:
    """Write the page, and return the lines for the terminal."""
    anchors = {name: record.models[name] for name in ("original", "retrained") if name in record.models}
    models = anchors | {name: known for name, known in record.models.items() if known.get("runs")}
    headline = task.columns
    if plan.options.league:
        headline = {**(task.league_columns or headline), **league.COLUMNS}
        ranks = {name: known.get("metrics", {}).get("aggregate", 0) for name, known in models.items()}
        models = anchors | {name: models[name] for name in sorted(models, key=lambda name: -ranks[name])}
    metrics = {known["title"]: known["metrics"] for known in models.values() if "metrics" in known}
    present = {key: key for values in metrics.values() for key, value in values.items() if value is not None}
    columns = {key: label for key, label in headline.items() if key in present}
    searched = "learning rate and epoch" if plan.options.best_epoch else "learning rate"
    notes = list(task.notes(models["original"]["metrics"]))
    write_page(
        record.folder / PAGE,
        "comparison.html",
        task=setup.title,
        models=models,
        columns=columns,
        all_columns=present,
        rule=f"Each method is shown at the {searched} that came nearest to the ideal in the plots below.",
        notes=notes,
        overview=image(plots.overview(models, setup.utility)),
        curves=image(plots.curves(models, setup.utility)),
        examples=list(_examples(task, {models[name]["title"]: logs[name] for name in models if name in logs})),
        settings={name: value for name, value in record.settings.items() if value is not None},
    )

    by_metric = {label: {title: values.get(key) for title, values in metrics.items()} for key, label in columns.items()}
    lines = [f"\n{summary_table(by_metric)}\n", *notes]
    for known in models.values():
        if "point" not in known:
            lines.append(f"{known['title']} diverged at every learning rate.")
    lines.append(f"The results are in {record.folder / FILE_NAME}.")
    lines.append(f"The report is {record.folder / PAGE}. It and {record.folder / LOGS_FOLDER} hold the text to forget.")
    for name, known in models.items():
        for folder in record.folder.glob(f"models/{name}/*"):
            derived = known["settings"]["method"] in DERIVED
            kind = "reinforced model, which knows the forget set better," if derived else "model"
            lines.append(f"The {kind} of {known['title']} is in {folder}.")
    return lines


def _examples(task: Task, logs: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Evenly spaced prompts of each set, with every model's answer."""
    answers = {title: task.generations(own) for title, own in logs.items()}
    for name, rows in next(iter(answers.values())).items():
        for number in evenly_spaced(len(rows), _EXAMPLES):
            yield {
                "set": name,
                "prompt": rows[number].prompt,
                "truth": rows[number].truth,
                "answers": [(title, own[name][number].answer) for title, own in answers.items()],
            }
