"""`comparison.json`: the results, which are also what an interrupted comparison continues from."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .. import __version__
from ..cache import cache_key, model_identity
from ..config import method_settings
from ..errors import InputError
from ..evaluation.tasks.training_sets import Setup
from ..outputs import MODEL_FILES, check_output_folder, read_versioned, write_versioned
from .plan import Entry, Plan

FORMAT_VERSION = 1
FILE_NAME = "comparison.json"

# These change no result, or are recorded with each method.
_FREE = {"methods", "learning_rates", "method_settings", "keep_models", "cache_dir", "cpu_threads", "alpha"}
_TRAINING = (
    *("num_train_epochs", "max_steps", "lr_scheduler_type", "warmup_steps", "weight_decay", "max_grad_norm", "optim"),
    *("adam_beta1", "adam_beta2", "adam_epsilon", "bf16", "fp16", "seed", "data_seed", "disable_dropout", "max_length"),
)


class Record:
    """The constructor refuses a folder that holds another comparison. It holds no forget text.

    Attributes:
        models: By name: `title`, `point` and `metrics`; for a method also `settings`, `runs`, and the `learning_rate`
            and `epochs` of its result.
    """

    def __init__(self, plan: Plan, setup: Setup) -> None:
        self.folder = Path(plan.args.output_dir)
        args = plan.args
        self._writes = args.should_save
        check_output_folder(self.folder, MODEL_FILES, "a model")
        given = {**asdict(plan.task_options), **asdict(plan.options), **asdict(plan.model_args)}
        given |= {name: getattr(args, name) for name in _TRAINING}
        given["batch_size"] = args.train_batch_size * args.gradient_accumulation_steps * args.world_size
        names = [given[f"{role}model_name_or_path"] for role in ("", "base_", "retrained_")]
        rows = [rows.to_dict() for rows in (setup.forget, setup.retain) if rows]
        given["data_and_models"] = cache_key(
            rows, setup.validation_sets, [model_identity(name) for name in names if name]
        )
        self.settings = _as_json({name: value for name, value in given.items() if name not in _FREE})
        self._head = {"flat_trl_version": __version__, "task": plan.task.name}
        self.models: dict[str, dict[str, Any]] = self._earlier()
        for entry in plan.entries:
            self._enter(entry, plan)

    def _earlier(self) -> dict[str, dict[str, Any]]:
        file = self.folder / FILE_NAME
        if not file.exists():
            return {}
        content = read_versioned(file, FORMAT_VERSION, "Choose another --output_dir.")
        # A setting that the earlier release did not have cannot have differed.
        changed = [name for name, value in content["settings"].items() if self.settings.get(name) != value]
        changed += ["league"] * (self.settings["league"] and "league" not in content["settings"])
        self._refuse(["the task"] if content["task"] != self._head["task"] else changed)
        return content["models"]

    def _enter(self, entry: Entry, plan: Plan) -> None:
        args = entry.config(plan.args, entry.rates[0])
        own = {"method": entry.method, **method_settings(args), **entry.settings}
        own |= {"alpha": entry.alpha} if entry.method != entry.trained_method else {}
        settings = _as_json({**own, "template_style": entry.template_style})
        known = self.models.setdefault(entry.name, {"title": entry.title, "settings": settings, "runs": []})
        self._refuse(
            [f"{key} of {entry.name}" for key, value in known["settings"].items() if settings.get(key) != value]
        )

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            raise InputError(
                f"{self.folder} holds a comparison that differs in {', '.join(changed)}. Choose another --output_dir, "
                "or give the same options to continue it."
            )

    def content(self) -> dict[str, Any]:
        return {**self._head, "settings": self.settings, "models": self.models}

    def save(self) -> None:
        if self._writes:
            write_versioned(self.folder / FILE_NAME, FORMAT_VERSION, self.content())


def _as_json(value: object) -> Any:
    return json.loads(json.dumps(value, default=str))
