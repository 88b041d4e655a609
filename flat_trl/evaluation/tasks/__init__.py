"""The benchmarks of `flat-trl evaluate` and `flat-trl compare`, found by name."""

from collections.abc import Sequence

from ... import flags
from .base import Task
from .choices import Choices
from .copyright import Copyright
from .muse import Muse
from .tofu import Tofu

TASKS: dict[str, type[Task]] = {task.name: task for task in (Tofu, Muse, Copyright, Choices)}


def choose_task(prog: str, description: str, argv: Sequence[str]) -> type[Task]:
    """The task that a command line begins with."""
    summaries = {name: task.options_class.__doc__ or "" for name, task in TASKS.items()}
    return TASKS[flags.choose(prog, description, "TASK", summaries, argv)]
