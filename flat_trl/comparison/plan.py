"""The runs that a comparison's flags ask for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import yaml
from trl import ModelConfig

from ..config import FLATConfig, ignored_settings
from ..errors import InputError, check_positive
from ..evaluation.tasks import choose_task
from ..evaluation.tasks.base import Task
from ..experiments.options import SMALL_MODEL
from ..flags import parse as parse_flags
from ..methods import METHODS, method_of
from ..models.devices import check_saves_whole
from ..templates.bank import load_bank
from .options import CompareOptions

DERIVED = {"task_vector": "Task vector", "whp": "Who's Harry Potter"}  # made from a reinforced model
_ALL = [*(name for name in METHODS if name != "reinforce"), *DERIVED]
_VARIANTS = {f"flat_{name}": {"method": "flat", "divergence": name} for name in ("tv", "js", "pearson")}
_VARIANTS["flat_auto"] = {"method": "flat", "preset": "auto"}
OWN_RATE = 0.0  # stands for the learning rate of a run that finds its own
_SHARED = {name for method in METHODS.values() for name in method.settings}  # each reaches the methods that read it


@dataclass(frozen=True)
class Entry:
    """One line of the table: a method with its settings."""

    name: str
    title: str
    method: str
    rates: list[float]
    template_style: str
    alpha: float
    settings: dict[str, Any]

    @property
    def trained_method(self) -> str:
        return "reinforce" if self.method in DERIVED else self.method

    def config(self, shared: FLATConfig, rate: float) -> FLATConfig:
        """The `shared` config with this method's settings, and without those that only other methods read."""
        changes = {**self.settings, "method": self.trained_method, "learning_rate": rate}
        if rate == OWN_RATE:
            changes = {"num_train_epochs": None, **changes, "learning_rate": None}
        args = shared.replaced(**changes)
        idle = _SHARED.intersection(ignored_settings(args)) - self.settings.keys()
        return args.replaced(**{name: getattr(FLATConfig, name) for name in idle})


@dataclass(frozen=True)
class Plan:
    task: type[Task]
    task_options: Any  # an instance of the task's `options_class`
    options: CompareOptions
    args: FLATConfig
    model_args: ModelConfig
    entries: list[Entry]


def parse(argv: Sequence[str]) -> Plan:
    """Read the task's name, the command line and any `--config` file."""
    task = choose_task("flat-trl compare", "Run several unlearning methods from one model.", argv)
    task_options, options, args, model_args = parse_flags(
        (task.options_class, CompareOptions, FLATConfig, ModelConfig),
        argv[1:],
        "Run unlearning methods from one model, and write a report. The same command continues an interrupted run.",
        f"flat-trl compare {task.name}",
        output_dir=f"outputs/compare-{task.name}",
        lr_scheduler_type="constant",
        save_strategy="no",
        max_length=None,
        preset="paper",
        run_checks=False,
        per_device_eval_batch_size=task.options_class.batch_size,
    )
    options = _checked(options, args, model_args)
    if args.push_to_hub or args.resume_from_checkpoint or args.save_strategy != "no":
        raise InputError(
            "A comparison saves no checkpoints and uploads nothing. The same command continues it; for a model to "
            "publish, use --keep_models true and `flat-trl push`."
        )
    if method_of(args) is not METHODS[args.method]:
        raise InputError("A preset belongs to one method. Add flat_auto to --methods, or use --method_settings.")
    if getattr(task_options, "reference_model_name_or_path", None):
        raise InputError("Here the retrained model is the reference. Leave out --reference_model_name_or_path.")
    if options.league and args.world_size > 1:
        raise InputError("--league fine-tunes each result in one process. Start it without a launcher.")
    check_positive(max_curve_rows=options.max_curve_rows)
    names = [
        name for given in _listed(options.methods) or [args.method] for name in (_ALL if given == "all" else [given])
    ]
    by_name = _method_settings(options.method_settings)
    entries = [_entry(name, by_name.get(name, {}), options, args) for name in dict.fromkeys(names)]
    return Plan(task, task_options, options, args, model_args, entries)


def _checked(options: CompareOptions, args: FLATConfig, model: ModelConfig) -> CompareOptions:
    """Refuse what no comparison can do, and return the options with the default model if none is named."""
    check_positive(
        finetune_learning_rate=options.finetune_learning_rate,
        finetune_epochs=options.finetune_epochs,
        cpu_threads=options.cpu_threads,
    )
    if args.eval_strategy != "no":
        raise InputError("A comparison measures each run itself. Leave out --eval_strategy.")
    check_saves_whole(args)
    if model.model_name_or_path or options.base_model_name_or_path:
        return options
    return replace(options, base_model_name_or_path=SMALL_MODEL)


def _listed(value: object) -> list[Any]:
    """A flag's values, whether they came as a list, as one value, or with commas."""
    values = value if isinstance(value, list) else [] if value is None else [value]
    return [part.strip() for one in values for part in str(one).split(",") if part.strip()]


def _method_settings(given: object) -> dict[str, dict[str, Any]]:
    try:
        settings = (yaml.safe_load(given) if isinstance(given, str) else given) or {}
    except yaml.YAMLError:
        settings = None
    if not (isinstance(settings, dict) and all(isinstance(own, dict) for own in settings.values())):
        raise InputError('--method_settings must be a JSON object of objects, such as {"simnpo": {"beta": 2.5}}.')
    if unknown := [name for name, own in settings.items() if name not in (*_ALL, *_VARIANTS) and "method" not in own]:
        raise InputError(f'--method_settings: {unknown[0]!r} is no method. Correct it, or give it a "method".')
    return settings


def _entry(name: str, given: dict[str, Any], options: CompareOptions, args: FLATConfig) -> Entry:
    own = {**_VARIANTS.get(name, {}), **given}
    method = own.pop("method", name)
    if method not in _ALL:
        raise InputError(f"Unknown method {method!r}. Use 'all', or some of: {', '.join([*_ALL, *_VARIANTS])}.")
    if not re.fullmatch(r"\w[\w.-]*", name) or name in ("original", "retrained"):
        raise InputError(f"{name!r} cannot name a run. Use letters, digits and underscores.")
    style = own.pop("template_style", options.template_style)
    load_bank(style)
    try:
        usual = args.replaced(method=method).learning_rate if method in METHODS else args.learning_rate
        rates = [float(r) for r in _listed(own.pop("learning_rate", options.learning_rates)) or [usual]]
        alpha = float(own.pop("alpha", options.alpha))
        numeric = {flag.name for flag in fields(FLATConfig) if flag.type is float}
        own |= {key: float(own[key]) for key in numeric & own.keys()}  # YAML reads 1e-5 as text
    except (TypeError, ValueError) as error:
        raise InputError(f"A setting of {name} must be a number: {error}.") from None
    if min(rates) <= 0:
        raise InputError(f"The learning rates of {name} must be above 0.")
    if own.get("preset") == "auto" and own.get("auto_stop") is not False:
        rates = [OWN_RATE]
    if unknown := sorted(own.keys() - {flag.name for flag in fields(FLATConfig)}):
        raise InputError(f"--method_settings: {name} has {unknown[0]!r}, which is no field of FLATConfig. Correct it.")
    title = DERIVED.get(method) or METHODS[method].title
    title = title if name == method else f"{title} ({name.removeprefix(f'{method}_')})"
    entry = Entry(name, title, method, list(dict.fromkeys(rates)), style, alpha, own)
    entry.config(args, rates[0])  # refuses a wrong value now
    return entry
