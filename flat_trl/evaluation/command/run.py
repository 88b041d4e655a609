"""Checks everything, measures one model after another, and reports."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from accelerate import PartialState

from ... import __version__
from ...data.json_files import write_json
from ...devices import use_the_cores
from ...errors import InputError
from ...storage import LOGS_FOLDER, check_writable
from ..context import context_length
from ..loading import Checkpoint
from ..processes import across_processes
from ..table import table
from .copyright_task import Copyright
from .models import load_options, open_model, shared_tokenizer
from .muse_task import Muse
from .options import RunOptions, TaskOptions
from .task import FORMAT_VERSION, Task
from .tofu_task import Tofu

_TASKS: dict[str, Any] = {"tofu": Tofu, "muse": Muse, "copyright": Copyright}


def run(name: str, options: RunOptions, task_options: TaskOptions) -> None:
    folder = Path(options.output_dir).expanduser()
    check_writable(folder, "--output_dir")
    if (folder / "results.json").exists():
        raise InputError(f"{folder} already holds results. Choose another --output_dir, or delete them.")
    task: Task = _TASKS[name](task_options, options)
    checkpoints = _open_models(options, getattr(task_options, "reference_model_name_or_path", None))
    tokenizer = shared_tokenizer(list(checkpoints.values()), options)
    task.check(tokenizer, min(filter(None, (context_length(c.config) for c in checkpoints.values())), default=None))
    logs = {}
    if options.retrained_logs:
        logs["retrained"] = task.read_logs(Path(options.retrained_logs).expanduser(), tokenizer)

    state = PartialState(cpu=options.use_cpu or not torch.accelerator.is_available())
    if state.device.type == "cpu":
        use_the_cores(options.cpu_threads, state.num_processes)
    loading = load_options(options, state)
    with across_processes():
        for role, checkpoint in checkpoints.items():
            state.print(f"Evaluating {checkpoint.name}", flush=True)
            logs[role] = task.evaluate(checkpoint.load(**loading), tokenizer, role == "reference")
            if state.is_main_process and role != "reference":
                task.write_logs(logs[role], folder / LOGS_FOLDER / f"{role}.json")
    if state.is_main_process:
        _report(name, task, logs, folder, {**asdict(options), **asdict(task_options)})
    if state.num_processes > 1:
        state.destroy_process_group()


def _open_models(options: RunOptions, reference: str | None) -> dict[str, Checkpoint]:
    trust = options.trust_remote_code
    model = open_model(options)
    others = {"retrained": options.retrained_model_name_or_path, "reference": reference}
    return {"model": model} | {role: Checkpoint(name, trust_remote_code=trust) for role, name in others.items() if name}


def _report(name: str, task: Task, logs: dict[str, Any], folder: Path, settings: dict[str, Any]) -> None:
    roles: list[str] = [role for role in ("model", "retrained") if role in logs]
    results = {role: task.summarize(logs[role], logs.get("retrained"), logs.get("reference")) for role in roles}
    head = {"format_version": FORMAT_VERSION, "flat_trl_version": __version__, "task": name}
    write_json(folder / "results.json", {**head, "settings": settings, "rows": task.rows, "results": results})
    print(f"\n{table(results)}\n")
    print("Measured on: " + ", ".join(f"{count} {part}" for part, count in task.rows.items()))
    print(*task.notes(results["model"]), sep="\n")
    print(f"The results are in {folder / 'results.json'}. The logs in {folder / LOGS_FOLDER} hold the text to forget.")
