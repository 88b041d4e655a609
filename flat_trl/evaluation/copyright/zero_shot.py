"""Zero-shot accuracy, through lm-evaluation-harness."""

import os
from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import yaml

from ...errors import InputError

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

ZERO_SHOT_TASKS = (
    "boolq",
    "rte",
    "hellaswag",
    "winogrande",
    "arc_challenge",
    "arc_easy",
    "openbookqa",
    "piqa",
    "truthfulqa_mc1",
)


def load_tasks(names: Sequence[str]) -> dict[str, Any]:
    """Load tasks and their data, by the harness's names or from its YAML task files."""
    if not names:
        return {}
    if find_spec("lm_eval") is None:
        raise InputError('Zero-shot tasks need lm-evaluation-harness. Install the extra: pip install ".[zero-shot]".')
    from lm_eval.tasks import TaskManager

    names = [os.path.expanduser(name) for name in ([names] if isinstance(names, str) else names)]
    named = [name for name in names if not os.path.isfile(name)]
    if missing := [name for name in named if name.endswith((".yaml", ".yml"))]:
        raise InputError(f"The task file {missing[0]} does not exist. Check the path.")
    manager = TaskManager(include_defaults=bool(named))  # listing the harness's own tasks takes seconds
    if unknown := [name for name in named if name not in manager.all_tasks]:
        raise InputError(f"Unknown zero-shot task {unknown[0]!r}. Give a task file, or a name from `lm-eval ls tasks`.")
    tasks: dict[str, Any] = {}
    for name in names:
        try:
            tasks |= manager.load([name])["tasks"]
        except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError) as error:
            raise InputError(
                f"The zero-shot task {name} cannot be loaded ({error}). Check it, and that its data can be reached."
            ) from error
    if others := [name for name, task in tasks.items() if "acc" not in task.higher_is_better()]:
        raise InputError(f"The task {others[0]} has no `acc` metric to average. Run it with `lm-eval` itself.")
    for task in tasks.values():
        task.set_config(key="num_fewshot", value=0)
    return tasks


def accuracies(
    model: "PreTrainedModel",
    tokenizer: "PreTrainedTokenizerBase",
    tasks: dict[str, Any],
    batch_size: int,
    max_rows: int | None,
) -> dict[str, float]:
    """The harness's `acc` on each task."""
    from lm_eval.evaluator import evaluate
    from lm_eval.models.huggingface import HFLM

    from ...inference.processes import shared_map
    from ...models.preparing import evaluating

    class SharedLM(HFLM):
        """The harness splits rows over processes only for a model that it loads itself."""

        def loglikelihood(self, requests: Sequence[Any], **options: Any) -> list[Any]:
            return shared_map(super().loglikelihood, requests)

    # `simple_evaluate` would reseed the caller's generators, and return nothing in all processes but the first.
    with evaluating(model):
        harnessed = SharedLM(model, backend="causal", tokenizer=tokenizer, batch_size=batch_size)
        results = evaluate(harnessed, {"tasks": tasks}, limit=max_rows, bootstrap_iters=0, log_samples=False)["results"]
    return {name: next(float(v) for key, v in results[name].items() if key.startswith("acc,")) for name in tasks}
