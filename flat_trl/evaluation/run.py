"""The steps of `flat-trl evaluate`: checks everything, measures one model after another, and reports."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .. import __version__
from ..display import Outcome, summary_table
from ..errors import check_positive
from ..inference.processes import across_processes
from ..models.context import context_length
from ..models.loading import Checkpoint
from ..models.measuring import load_options, open_model, shared_tokenizer, start_processes
from ..models.products import fast_products
from ..outputs import LOGS_FOLDER, check_output_folder, write_versioned
from .options import RunOptions
from .tasks.base import FORMAT_VERSION, Logs, Task

logger = logging.getLogger(__name__)

FILE_NAME = "results.json"


@fast_products()
def evaluate(task_class: type[Task], options: RunOptions, task_options: Any) -> Outcome | None:
    """`task_options` is an instance of the task's `options_class`. Only the main process gets the outcome."""
    folder = Path(options.output_dir).expanduser()
    check_output_folder(folder, [FILE_NAME], "results", "delete them")
    check_positive(max_new_tokens=getattr(task_options, "max_new_tokens", None))
    has_retrained = bool(options.retrained_logs or options.retrained_model_name_or_path)
    task = task_class(task_options, options.batch_size, has_retrained)
    checkpoints = _open_models(options, getattr(task_options, "reference_model_name_or_path", None))
    tokenizer = shared_tokenizer(list(checkpoints.values()), options)
    task.check(tokenizer, min(filter(None, (context_length(c.config) for c in checkpoints.values())), default=None))
    logs = {}
    if options.retrained_logs:
        logs["retrained"] = task.read_logs(Path(options.retrained_logs).expanduser(), tokenizer)

    state = start_processes(options)
    loading = load_options(options, state)
    with across_processes():
        for role, checkpoint in checkpoints.items():
            logger.info("Evaluating %s", checkpoint.name)
            logs[role] = task.evaluate(checkpoint.load(**loading), tokenizer, role == "reference")
            if state.is_main_process and role != "reference":
                task.write_logs(logs[role], folder / LOGS_FOLDER / f"{role}.json")
    settings = {**asdict(options), **asdict(task_options)}
    outcome = _report(task, logs, folder, settings) if state.is_main_process else None
    if state.num_processes > 1:
        state.destroy_process_group()
    return outcome


def _open_models(options: RunOptions, reference: str | None) -> dict[str, Checkpoint]:
    trust = options.trust_remote_code
    model = open_model(options)
    others = {"retrained": options.retrained_model_name_or_path, "reference": reference}
    return {"model": model} | {role: Checkpoint(name, trust_remote_code=trust) for role, name in others.items() if name}


def _report(task: Task, logs: dict[str, Logs], folder: Path, settings: dict[str, Any]) -> Outcome:
    roles: list[str] = [role for role in ("model", "retrained") if role in logs]
    results = {role: task.summarize(logs[role], logs.get("retrained"), logs.get("reference")) for role in roles}
    content = {"flat_trl_version": __version__, "task": task.name, "settings": settings, "rows": task.rows}
    stored = write_versioned(folder / FILE_NAME, FORMAT_VERSION, {**content, "results": results})
    report = [
        f"\n{summary_table(results)}\n",
        "Measured on: " + ", ".join(f"{count} {part}" for part, count in task.rows.items()),
        *task.notes(results["model"]),
        f"The results are in {folder / FILE_NAME}. The logs in {folder / LOGS_FOLDER} hold the text to forget.",
    ]
    return Outcome(stored, report)
