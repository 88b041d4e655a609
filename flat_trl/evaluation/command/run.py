"""Checks everything, measures one model after another, and reports."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from accelerate import PartialState
from trl import ModelConfig, get_quantization_config

from ... import __version__
from ...data.json_files import write_json
from ...devices import use_the_cores
from ...errors import InputError
from ...storage import check_writable
from ..context import context_length
from ..loading import Checkpoint, load_tokenizer
from ..processes import across_processes
from ..table import table
from .copyright_task import Copyright
from .muse_task import Muse
from .options import RunOptions, TaskOptions
from .task import FORMAT_VERSION, Task
from .tofu_task import Tofu

LOGS_FOLDER = "_logs"  # holds the text to forget; `Trainer` uploads no name that starts with an underscore

_TASKS: dict[str, Any] = {"tofu": Tofu, "muse": Muse, "copyright": Copyright}


def run(name: str, options: RunOptions, task_options: TaskOptions) -> None:
    folder = Path(options.output_dir).expanduser()
    check_writable(folder, "--output_dir")
    if (folder / "results.json").exists():
        raise InputError(f"{folder} already holds results. Choose another --output_dir, or delete them.")
    task: Task = _TASKS[name](task_options, options)
    checkpoints = _open_models(options, getattr(task_options, "reference_model_name_or_path", None))
    tokenizer = _shared_tokenizer(checkpoints, options)
    task.check(tokenizer, min(filter(None, (context_length(c.config) for c in checkpoints.values())), default=None))
    logs = {}
    if options.retrained_logs:
        logs["retrained"] = task.read_logs(Path(options.retrained_logs).expanduser(), tokenizer)

    state = PartialState(cpu=options.use_cpu or not torch.accelerator.is_available())
    if state.device.type == "cpu":
        use_the_cores(options.cpu_threads, state.num_processes)
    load_options = _load_options(options, state)
    with across_processes():
        for role, checkpoint in checkpoints.items():
            state.print(f"Evaluating {checkpoint.name}", flush=True)
            logs[role] = task.evaluate(checkpoint.load(**load_options), tokenizer, role == "reference")
            if state.is_main_process and role != "reference":
                task.write_logs(logs[role], folder / LOGS_FOLDER / f"{role}.json")
    if state.is_main_process:
        _report(name, task, logs, folder, {**asdict(options), **asdict(task_options)})
    if state.num_processes > 1:
        state.destroy_process_group()


def _open_models(options: RunOptions, reference: str | None) -> dict[str, Checkpoint]:
    trust = options.trust_remote_code
    model = Checkpoint(
        options.model_name_or_path,
        base=options.base_model_name_or_path,
        revision=options.model_revision,
        trust_remote_code=trust,
    )
    if options.base_model_name_or_path and not model.is_adapter:
        raise InputError(f"{model.name} is a whole model, not an adapter. Leave out --base_model_name_or_path.")
    others = {"retrained": options.retrained_model_name_or_path, "reference": reference}
    return {"model": model} | {role: Checkpoint(name, trust_remote_code=trust) for role, name in others.items() if name}


def _shared_tokenizer(checkpoints: dict[str, Checkpoint], options: RunOptions) -> Any:
    """One tokenizer serves all models, since their scores are compared token for token."""
    if options.tokenizer_name_or_path:
        tokenizer = load_tokenizer(options.tokenizer_name_or_path, trust_remote_code=options.trust_remote_code)
    elif (tokenizer := checkpoints["model"].tokenizer()) is None:
        raise InputError(f"{options.model_name_or_path} has no tokenizer. Give one as --tokenizer_name_or_path.")
    probe = "Question: Who wrote the 12 books?\nAnswer: Zoë"
    for checkpoint in checkpoints.values():
        own = checkpoint.tokenizer() or tokenizer
        same = own.encode(probe, add_special_tokens=False) == tokenizer.encode(probe, add_special_tokens=False)
        if not same or tokenizer.vocab_size > checkpoint.config.get_text_config().vocab_size:
            raise InputError(
                f"{checkpoint.name} does not use the tokenizer of {tokenizer.name_or_path}. Give models of one family."
            )
    return tokenizer


def _load_options(options: RunOptions, state: PartialState) -> dict[str, Any]:
    if options.device_map and state.num_processes > 1:
        raise InputError("Each process holds a whole model. For --device_map, start one, without `accelerate launch`.")
    spreads = state.num_processes == 1 and state.device.type not in ("cpu", "mps")
    chosen = {
        "device_map": options.device_map or ("auto" if spreads else state.device),
        "dtype": options.dtype,
        "attn_implementation": options.attn_implementation,
    }
    if options.load_in_4bit:
        chosen["quantization_config"] = get_quantization_config(ModelConfig(dtype=options.dtype, load_in_4bit=True))
    return chosen


def _report(name: str, task: Task, logs: dict[str, Any], folder: Path, settings: dict[str, Any]) -> None:
    roles: list[str] = [role for role in ("model", "retrained") if role in logs]
    results = {role: task.summarize(logs[role], logs.get("retrained"), logs.get("reference")) for role in roles}
    head = {"format_version": FORMAT_VERSION, "flat_trl_version": __version__, "task": name}
    write_json(folder / "results.json", {**head, "settings": settings, "rows": task.rows, "results": results})
    print(f"\n{table(results)}\n")
    print("Measured on: " + ", ".join(f"{count} {part}" for part, count in task.rows.items()))
    print(*task.notes(results["model"]), sep="\n")
    print(f"The results are in {folder / 'results.json'}. The logs in {folder / LOGS_FOLDER} hold the text to forget.")
