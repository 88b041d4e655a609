"""Runs a comparison, one learning rate after another. Whatever has finished is kept, and never done again."""

import math
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import is_peft_model, release_memory
from trl import get_peft_config, get_quantization_config

from ...data.encoding import Encoder
from ...data.json_files import read_values
from ...data.lengths import Limits
from ...data.preference import prepare_dataset, with_placeholder
from ...devices import use_the_cores
from ...errors import InputError
from ...evaluation.processes import across_processes
from ...methods import METHODS
from ...recipe.settings import with_lora_targets
from ...reinforced import WhoIsHarryPotter, subtract_task_vector
from ...trainer import FLATTrainer
from ..model_store import ModelStore
from ..options import with_templates
from . import report
from .options import DERIVED, Entry, Plan, parse
from .record import Record
from .search import Goal, Point, Watcher, measure_point
from .tasks import set_up


def compare(argv: Sequence[str]) -> None:
    Comparison(parse(argv)).run()


class Comparison:
    """Building this checks the options, the models' names and the data."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.args, self.state = plan, plan.args, plan.args.distributed_state
        self.store = ModelStore(plan.options, plan.args, plan.model_args)
        self.setup = setup = set_up(plan, self.store)
        needy = [entry.name for entry in plan.entries if METHODS[entry.trained_method].needs_retain]
        if needy and setup.retain is None:
            raise InputError(f"Text to keep is needed by {', '.join(needy)}. Give a file of it as --retain_text.")
        limits = Limits(self.args.max_length, self.args.truncation_mode, self.store.context)
        prepare_dataset(with_placeholder(setup.forget), "The forget set", Encoder(self.store.tokenizer), limits)
        self.record = Record(plan, setup)
        self.models = self.record.models
        self.retrained_logs = None
        if plan.options.retrained_logs:
            self.retrained_logs = setup.task.read_logs(Path(plan.options.retrained_logs), self.store.tokenizer)

    def run(self) -> None:
        options = self.plan.options
        if self.args.device.type == "cpu":
            use_the_cores(options.cpu_threads, self.args.world_size)
        self.original = self.plan.model_args.model_name_or_path or self._taught("original")
        retrained = options.retrained_model_name_or_path
        stand_in = self.retrained_logs or getattr(self.plan.task_options, "retrained_auc", None)
        if not (retrained or stand_in) and options.base_model_name_or_path:
            retrained = self._taught("retrained")
        for name, source in (("retrained", retrained), ("original", self.original)):
            if source and name not in self.models:
                model = self._load(source)
                self._evaluate(name, model, {"title": name.title(), "point": self._point(model)})
                del model
            if source and name == "retrained":
                self.retrained_logs = self._logs(name)
        self.goal = Goal(self.models["original"]["point"], self.models.get("retrained", {}).get("point"))
        for entry in self.plan.entries:
            self._search(entry)
        if self.state.is_main_process:
            logs = {name: self._logs(name) for name, known in self.models.items() if "metrics" in known}
            report.write(self.plan, self.setup, self.record, logs)

    def _taught(self, role: str) -> str:
        base, lessons = self.plan.options.base_model_name_or_path, self.setup.lessons[role]
        return self.store.finetuned(self.plan.task, role, lessons) if lessons else str(base)

    def _search(self, entry: Entry) -> None:
        known = self.models[entry.name]
        for rate in entry.rates:
            if any(run["learning_rate"] == rate for run in known["runs"]):
                continue
            self.state.print(f"\nTraining {entry.title}" + f" at a learning rate of {rate:g}" * bool(rate), flush=True)
            to_beat = self.goal.distance(known["point"]) if "point" in known else math.inf
            curve, saved, diverged = self._train(entry, rate, to_beat)
            known["runs"].append({"learning_rate": rate, "curve": curve, "diverged": diverged})
            if saved:
                known.pop("metrics", None)
                known.update(learning_rate=rate, epochs=saved["epoch"], point=saved)
            self.record.save()
            self._remove(entry, but=known.get("learning_rate"))
        if "point" in known and "metrics" not in known:
            self._evaluate(entry.name, self._result(entry, known["learning_rate"]), known)
            keep = self.plan.options.keep_models
            if not (len(self.plan.entries) == 1 if keep is None else keep):
                self._remove(entry, but=None)

    def _train(self, entry: Entry, rate: float, to_beat: float) -> tuple[list[Point], Point | None, bool]:
        """Return the curve, the point on it whose model was saved, and whether the numbers broke."""
        release_memory()
        args, method = entry.config(self.args, rate), METHODS[entry.trained_method]
        args.output_dir = str(self._folder(entry, rate))
        args.model_init_kwargs = self.store.load_options(self.original)
        forget = self.setup.forget
        trainer = FLATTrainer(
            self.original,
            args=args,
            train_dataset=with_templates(forget, entry.template_style, args) if method.needs_template else forget,
            processing_class=self.store.tokenizer,
            quantization_config=get_quantization_config(self.plan.model_args),
            peft_config=get_peft_config(with_lora_targets(self.plan.model_args, args)),
            retain_dataset=self.setup.retain if method.needs_retain else None,
        )

        def save() -> None:
            trainer.model.config.use_cache = True  # `Trainer` turned it off
            trainer.save_model()
            self.state.wait_for_everyone()

        best_epoch = self.plan.options.best_epoch and trainer.progress is None  # one that stops by itself gets no help
        watcher = Watcher(lambda: self._point(trainer.model), save, self.goal, to_beat, best_epoch)
        if entry.method not in DERIVED:
            trainer.add_callback(watcher)
        try:
            trainer.train()
            if entry.method not in DERIVED:
                return watcher.curve, watcher.saved, False
            save()
            point = {"epoch": round(trainer.state.epoch, 2), **self._point(self._result(entry, rate))}
            return [point], point if self.goal.distance(point) < to_beat else None, False
        except FloatingPointError:
            self.state.print("It diverged.")
            return watcher.curve, watcher.saved, True
        finally:
            trainer.accelerator.free_memory()

    def _folder(self, entry: Entry, rate: float) -> Path:
        return self.record.folder / "models" / entry.name / f"{rate:g}"

    def _remove(self, entry: Entry, but: float | None) -> None:
        self.state.wait_for_everyone()
        for run in self.models[entry.name]["runs"] if self.state.is_main_process else ():
            if run["learning_rate"] != but:
                shutil.rmtree(self._folder(entry, run["learning_rate"]), ignore_errors=True)

    def _load(self, name: str) -> Any:
        spreads = self.state.num_processes == 1 and self.args.device.type not in ("cpu", "mps")
        return self.store.load(name, "auto" if spreads else self.args.device)

    def _result(self, entry: Entry, rate: float) -> Any:
        """The method's model, read back from disk, so that the figures are those of what was saved."""
        model = self._load(str(self._folder(entry, rate)))
        if entry.method == "whp":
            return WhoIsHarryPotter(self._load(self.original), model, entry.alpha)
        if entry.method == "task_vector":
            reinforced = model.merge_and_unload() if is_peft_model(model) else model
            return subtract_task_vector(self._load(self.original), reinforced, entry.alpha)
        return model

    def _precision(self) -> torch.autocast:
        """Models are measured in the precision that they are trained in."""
        half = torch.bfloat16 if self.args.bf16 else torch.float16
        return torch.autocast(self.args.device.type, half, enabled=bool(self.args.bf16 or self.args.fp16))

    def _point(self, model: Any) -> Point:
        with self._precision():
            return measure_point(model, self.setup.watched, self.args.per_device_eval_batch_size)

    def _log_file(self, name: str) -> Path:
        return self.record.folder / "_logs" / f"{name}.json"

    def _logs(self, name: str) -> Any:
        return read_values(self._log_file(name))[0][1]

    def _evaluate(self, name: str, model: Any, known: dict[str, Any]) -> None:
        self.state.print(f"Evaluating: {known['title']}", flush=True)
        task = self.setup.task
        with across_processes(), self._precision():
            logs = task.evaluate(model, self.store.tokenizer, False)
        if self.state.is_main_process:
            task.write_logs(logs, self._log_file(name))
        retrained = logs if name == "retrained" else self.retrained_logs
        self.models[name] = {**known, "metrics": task.summarize(logs, retrained, None)}
        self.record.save()
        self.state.wait_for_everyone()
