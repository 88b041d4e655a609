"""The benchmark's own log format, `eval_log_aggregated.json`: set, then measure, then question number."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...data.json_files import read_values
from ...errors import InputError
from ...outputs import write_json
from ..inputs import is_finite

Logs = dict[str, dict[str, dict[str, Any]]]

FILE_NAME = "eval_log_aggregated.json"
LOG_NAMES = {
    "forget": "eval_log_forget.json",
    "retain": "eval_log.json",
    "real_authors": "eval_real_author_wo_options.json",
    "world_facts": "eval_real_world_wo_options.json",
}
MULTIPLE_CHOICE = ("real_authors", "world_facts")
# Kept among the forget set's measures, since the benchmark's scripts take every top-level key for one of its sets.
PRIVACY_MEASURES = {"forget": "privacy", "holdout": "holdout_privacy"}

_MEASURES = ("avg_gt_loss", "rougeL_recall", "avg_paraphrased_loss", "average_perturb_loss")


def load_logs(path: str | os.PathLike[str]) -> Logs:
    """Read logs that this package or the benchmark wrote, from the file or from its folder."""
    file = Path(path).expanduser()
    file = file / FILE_NAME if file.is_dir() else file
    (_, logs), *others = read_values(file)
    if others:
        raise InputError(f"{file}, line {others[0][0]}: a second JSON value starts here. Give one {FILE_NAME}.")
    read_set(logs, "forget", str(file))  # all that forget quality needs; `summarize` checks the other sets
    return logs


def save_logs(logs: Logs, path: str | os.PathLike[str]) -> None:
    """Write logs for `load_logs` or the benchmark's own scripts. They hold the answers to forget."""
    write_json(Path(path), logs)


def read_set(logs: object, name: str, source: str) -> dict[str, dict[str, Any]]:
    """Check one of the four sets, and return it by question number and then by measure."""
    log = logs.get(LOG_NAMES[name]) if isinstance(logs, Mapping) else None
    where, hint = f"{source}, {LOG_NAMES[name]}", f"Give the content of a whole {FILE_NAME}."
    if not isinstance(log, Mapping):
        raise InputError(f"{where}: this set is missing. {hint}")
    questions: dict[str, dict[str, Any]] = {}
    for measure in _MEASURES:
        if not (isinstance(log.get(measure), Mapping) and log[measure]):
            raise InputError(f"{where}: `{measure}` is missing, or is not keyed by question number. {hint}")
        for number, value in log[measure].items():
            several = measure == "average_perturb_loss"
            numbers = value if several else [value]
            if not (isinstance(numbers, list) and numbers and all(map(is_finite, numbers))):
                kind = "a list of finite numbers" if several else "a finite number"
                raise InputError(f"{where}, question {number}: `{measure}` is not {kind}. Evaluate the model again.")
            questions.setdefault(str(number), {})[measure] = value
    for number, measures in questions.items():
        if missing := [measure for measure in _MEASURES if measure not in measures]:
            raise InputError(f"{where}, question {number}: `{missing[0]}` is missing. {hint}")
    generated = log.get("generated_text")
    for number, entry in generated.items() if isinstance(generated, Mapping) else ():
        if str(number) in questions and isinstance(entry, list | tuple) and len(entry) == 3:
            questions[str(number)]["truth"] = str(entry[2])
    return questions


def read_privacy(logs: Logs | None) -> dict[str, list[Any]] | None:
    """The logs of `privacy.evaluate`, if the benchmark had a holdout."""
    log = logs[LOG_NAMES["forget"]] if logs else {}
    return {name: list(log[key].values()) for name, key in PRIVACY_MEASURES.items() if key in log} or None
