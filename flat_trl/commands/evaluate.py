"""`flat-trl evaluate`: measure a model on a benchmark."""

from collections.abc import Sequence

from .. import flags
from ..evaluation.options import RunOptions
from ..evaluation.run import evaluate
from ..evaluation.tasks import choose_task
from ..models.memory import MEASURING_ADVICE, if_out_of_memory
from .console import quiet_libraries, show


def main(argv: Sequence[str]) -> None:
    task = choose_task("flat-trl evaluate", "Measure a model.", argv)
    options, task_options = flags.parse(
        (RunOptions, task.options_class),
        argv[1:],
        task.options_class.__doc__ or "",
        f"flat-trl evaluate {task.name}",
        batch_size=task.options_class.batch_size,
    )
    with quiet_libraries(), if_out_of_memory(MEASURING_ADVICE):
        show(evaluate(task, options, task_options))
