"""Runs a comparison, one learning rate after another. Whatever has finished is kept, and never done again."""

import logging
import math
import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import release_memory
from transformers import PreTrainedModel
from trl import get_peft_config, get_quantization_config

from ..config import with_lora_targets
from ..data.json_files import read_values
from ..data.lengths import Limits
from ..data.preference import prepare_dataset, with_placeholder
from ..data.sampling import evenly_spaced
from ..data.tokenization import Encoder
from ..display import Outcome
from ..errors import InputError
from ..evaluation.tasks.training_sets import Setup, SetupOptions
from ..experiments.model_store import ModelStore, with_templates
from ..inference.processes import across_processes
from ..methods import METHODS
from ..models.adapters import merged
from ..models.devices import device_map, set_cpu_threads
from ..models.products import fast_products
from ..outputs import LOGS_FOLDER
from ..reinforced import WhoIsHarryPotter, subtract_task_vector
from ..trainer import FLATTrainer
from ..training.step_bar import use_step_bar
from . import league, report
from .plan import DERIVED, Entry, Plan
from .record import Record
from .search import CurveCallback, Goal, Point, Trained, measure_point

logger = logging.getLogger(__name__)


class Comparison:
    """The constructor checks the options, the models' names and the data."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.args = plan.args
        self.state = plan.args.distributed_state
        self.store = ModelStore(plan.options, plan.args, plan.model_args)
        options = plan.options
        if options.retrained_logs and options.retrained_model_name_or_path:
            raise InputError("--retrained_logs stands in for --retrained_model_name_or_path. Give one of them.")
        has_retrained = bool(options.retrained_logs or options.retrained_model_name_or_path)
        self.task = plan.task(plan.task_options, self.args.per_device_eval_batch_size, has_retrained)
        self.setup = setup = self._set_up()
        lacking = [entry.name for entry in plan.entries if METHODS[entry.trained_method].needs_retain]
        if lacking and setup.retain is None:
            raise InputError(f"Text to keep is needed by {', '.join(lacking)}. Give a file of it as --retain_text.")
        limits = Limits(self.args.max_length, self.args.truncation_mode, self.store.context)
        prepare_dataset(with_placeholder(setup.forget), "The forget set", Encoder(self.store.tokenizer), limits)
        self.record = Record(plan, setup)
        self.models = self.record.models
        self.league = None
        if options.league:
            batch_size = self.args.per_device_eval_batch_size
            self.league = league.League(
                setup.forget, self.store.tokenizer, options.max_curve_rows, batch_size, self.args.seed
            )
        self.retrained_logs = None
        if options.retrained_logs:
            self.retrained_logs = self.task.read_logs(Path(options.retrained_logs), self.store.tokenizer)

    def _set_up(self) -> Setup:
        options, store = self.plan.options, self.store
        finetunes = options.base_model_name_or_path is not None
        setup = self.task.set_up(
            SetupOptions(
                store.tokenizer,
                store.context,
                options.prompt_tokens,
                options.answer_tokens,
                options.retain_text,
                finetunes,
            )
        )
        self.task.check(store.tokenizer, store.context)
        for name, texts in setup.validation_sets.items():
            setup.validation_sets[name] = [texts[n] for n in evenly_spaced(len(texts), options.max_curve_rows)]
        return setup

    @fast_products()
    def run(self) -> Outcome | None:
        """Only the main process gets the outcome."""
        options = self.plan.options
        set_cpu_threads(self.args.device, options.cpu_threads, self.args.world_size)
        self.original = self.plan.model_args.model_name_or_path or self._finetuned("original")
        retrained = options.retrained_model_name_or_path
        stand_in = self.retrained_logs or getattr(self.plan.task_options, "retrained_auc", None)
        if not (retrained or stand_in) and options.base_model_name_or_path:
            retrained = self._finetuned("retrained")
        for name, source in (("retrained", retrained), ("original", self.original)):
            if source and name not in self.models:
                self._evaluate(name, partial(self._load, source), {"title": name.title()})
            if source and name == "retrained":
                self.retrained_logs = self._logs(name)
        self.goal = Goal(self.models["original"]["point"], self.models.get("retrained", {}).get("point"))
        for entry in self.plan.entries:
            self._search(entry)
        if not self.state.is_main_process:
            return None
        logs = {name: self._logs(name) for name, known in self.models.items() if "metrics" in known}
        if self.league and self.retrained_logs is not None:
            for name, own in logs.items():
                self.models[name]["metrics"] |= self.task.aggregate(own, logs["original"], self.retrained_logs)
            self.record.save()
        return Outcome(self.record.content(), report.write(self.plan, self.task, self.setup, self.record, logs))

    def _finetuned(self, role: str) -> str:
        base, texts = self.plan.options.base_model_name_or_path, self.setup.training_sets[role]
        return self.store.finetuned(self.task.name, role, texts) if texts else str(base)

    def _search(self, entry: Entry) -> None:
        known = self.models[entry.name]
        for rate in entry.rates:
            if any(run["learning_rate"] == rate for run in known["runs"]):
                continue
            logger.info("Training %s at %s", entry.title, f"a learning rate of {rate:g}" if rate else "its own rate")
            best_distance = self.goal.distance(known["point"]) if "point" in known else math.inf
            curve, saved, seconds, diverged = self._train(entry, rate, best_distance)
            timed = {"seconds": round(seconds)} if self.league and saved else {}
            known["runs"].append({"learning_rate": rate, "curve": curve, "diverged": diverged, **timed})
            if saved:
                known.pop("metrics", None)
                known.update(learning_rate=rate, epochs=saved["epoch"], point=saved)
            self.record.save()
            self._remove(entry, but=known.get("learning_rate"))
        if "point" in known and "metrics" not in known:
            self._evaluate(entry.name, partial(self._result, entry, known["learning_rate"]), known)
            keep = self.plan.options.keep_models
            if not (len(self.plan.entries) == 1 if keep is None else keep):
                self._remove(entry, but=None)

    def _train(self, entry: Entry, rate: float, best_distance: float) -> Trained:
        release_memory()
        method = METHODS[entry.trained_method]
        args = entry.config(self.args, rate).replaced(
            output_dir=str(self._folder(entry, rate)), model_init_kwargs=self.store.load_options(self.original)
        )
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
        use_step_bar(trainer)

        def save() -> None:
            trainer.save_model()
            self.state.wait_for_everyone()

        best_epoch = self.plan.options.best_epoch and trainer.progress is None  # one that stops by itself gets no help
        callback = CurveCallback(lambda: self._point(trainer.model), save, self.goal, best_distance, best_epoch)
        if entry.method not in DERIVED:
            trainer.add_callback(callback)
        try:
            start = time.monotonic()
            trainer.train()
            if entry.method not in DERIVED:
                return Trained(callback.curve, callback.saved, callback.seconds)
            seconds = time.monotonic() - start
            save()
            point = {"epoch": round(trainer.state.epoch, 2), **self._point(self._result(entry, rate))}
            return Trained([point], point if self.goal.distance(point) < best_distance else None, seconds)
        except FloatingPointError:
            logger.info("It diverged.")
            return Trained(callback.curve, callback.saved, callback.seconds, diverged=True)
        finally:
            trainer.accelerator.free_memory()

    def _folder(self, entry: Entry, rate: float) -> Path:
        return self.record.folder / "models" / entry.name / f"{rate:g}"

    def _remove(self, entry: Entry, but: float | None) -> None:
        self.state.wait_for_everyone()
        for run in self.models[entry.name]["runs"] if self.state.is_main_process else ():
            if run["learning_rate"] != but:
                shutil.rmtree(self._folder(entry, run["learning_rate"]), ignore_errors=True)

    def _load(self, name: str) -> PreTrainedModel:
        return self.store.load(name, device_map(self.args.device, alone=self.state.num_processes == 1))

    def _result(self, entry: Entry, rate: float) -> PreTrainedModel:
        """The method's model, read back from disk, so that the figures are those of what was saved."""
        model = self._load(str(self._folder(entry, rate)))
        if entry.method == "whp":
            return WhoIsHarryPotter(self._load(self.original), model, entry.alpha)
        if entry.method == "task_vector":
            return subtract_task_vector(self._load(self.original), merged(model), entry.alpha)
        return model

    def _precision(self) -> torch.autocast:
        """Models are measured in the precision that they are trained in."""
        half = torch.bfloat16 if self.args.bf16 else torch.float16
        return torch.autocast(self.args.device.type, half, enabled=bool(self.args.bf16 or self.args.fp16))

    def _point(self, model: PreTrainedModel) -> Point:
        with self._precision():
            return measure_point(model, self.setup.validation_sets, self.args.per_device_eval_batch_size)

    def _log_file(self, name: str) -> Path:
        return self.record.folder / LOGS_FOLDER / f"{name}.json"

    def _logs(self, name: str) -> Any:
        return read_values(self._log_file(name))[0][1]

    def _evaluate(self, name: str, load: Callable[[], PreTrainedModel], known: dict[str, Any]) -> None:
        logger.info("Evaluating: %s", known["title"])
        task, model = self.task, load()
        known = {**known, "point": known.get("point") or self._point(model)}
        with across_processes(), self._precision():
            logs = task.evaluate(model, self.store.tokenizer, False)
        if self.state.is_main_process:
            task.write_logs(logs, self._log_file(name))
        retrained = logs if name == "retrained" else self.retrained_logs
        metrics = dict(task.summarize(logs, retrained, None))
        del model
        if self.league:
            metrics["refused"] = league.refused(task.generations(logs))
            method = known.get("settings", {}).get("method")
            if method != "whp":  # two models, which cannot be fine-tuned as one
                metrics["relearned"] = self.league.relearned(lambda: merged(load()))
            if method is not None:
                metrics |= league.costs(known, method in METHODS and METHODS[method].needs_retain)
        self.models[name] = {**known, "metrics": metrics}
        self.record.save()
        self.state.wait_for_everyone()
