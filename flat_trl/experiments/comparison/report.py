"""Shows a comparison: a table in the terminal, and a page."""

from collections.abc import Iterator, Mapping
from typing import Any

from ...evaluation.table import table
from ...report import plots
from ...report.page import image, write_page
from .options import DERIVED, Plan
from .record import FILE_NAME, Record
from .tasks import Setup, generations

PAGE = "report.html"
_EXAMPLES = 4  # of each set


def write(plan: Plan, setup: Setup, record: Record, logs: Mapping[str, Any]) -> None:
    anchors = {name: record.models[name] for name in ("original", "retrained") if name in record.models}
    models = anchors | {name: known for name, known in record.models.items() if known.get("runs")}
    metrics = {known["title"]: known["metrics"] for known in models.values() if "metrics" in known}
    present = {key: key for values in metrics.values() for key, value in values.items() if value is not None}
    columns = {key: label for key, label in setup.columns.items() if key in present}
    searched = "learning rate and epoch" if plan.options.best_epoch else "learning rate"
    notes = list(setup.task.notes(models["original"]["metrics"]))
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
        examples=list(_examples(plan.task, {models[name]["title"]: logs[name] for name in models if name in logs})),
        settings={name: value for name, value in record.settings.items() if value is not None},
    )

    by_metric = {label: {title: values.get(key) for title, values in metrics.items()} for key, label in columns.items()}
    print(f"\n{table(by_metric)}\n", *notes, sep="\n")
    for known in models.values():
        if "point" not in known:
            print(f"{known['title']} diverged at every learning rate.")
    print(f"The results are in {record.folder / FILE_NAME}.")
    print(f"The report is {record.folder / PAGE}. It and {record.folder / '_logs'} hold the text to forget.")
    for name, known in models.items():
        for folder in record.folder.glob(f"models/{name}/*"):
            derived = known["settings"]["method"] in DERIVED
            kind = "reinforced model, which knows the forget set better," if derived else "model"
            print(f"The {kind} of {known['title']} is in {folder}.")


def _examples(task: str, logs: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Evenly spaced prompts of each set, with every model's answer."""
    answers = {title: dict(generations(task, own)) for title, own in logs.items()}
    for name, rows in next(iter(answers.values())).items():
        count = min(_EXAMPLES, len(rows))
        for number in (n * len(rows) // count for n in range(count)):
            yield {
                "set": name,
                "prompt": rows[number].prompt,
                "truth": rows[number].truth,
                "answers": [(title, own[name][number].answer) for title, own in answers.items()],
            }
