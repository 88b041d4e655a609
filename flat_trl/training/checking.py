"""The verdict with which `FLATTrainer.train` ends. The original is asked before the first step, so none is kept."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..display import holding_the_text
from ..inference.runner import Runner
from ..verdict.examination import Examination
from ..verdict.result import Result

logger = logging.getLogger(__name__)


class RunChecks:
    """A fault in the checks leaves the model unchecked. It must not cost the user the run, which is not saved yet."""

    def __init__(self, examination: Callable[[], Examination], runner: Callable[[], Runner]) -> None:
        self._new, self._runner = examination, runner
        self._examination: Examination | None = None

    def read_original(self) -> None:
        """Unless that has been done."""
        if self._examination is None:
            logger.info("Asking the original model, for the verdict")
            with _as_warning():
                (examination := self._new()).read_original(self._runner())
                self._examination = examination

    def verdict(self) -> Result | None:
        if self._examination is not None:
            logger.info("Asking the unlearned model")
            with _as_warning():
                findings = self._examination.read_result(self._runner())
                return Result(findings.as_json(), findings)
        return None


def log_end(verdict: Result | None, output_dir: str) -> None:
    if verdict is None:
        logger.warning("NOT CHECKED. Nothing shows that the model has forgotten. Save it, and run `flat-trl audit`.")
    else:
        logger.log(logging.INFO if verdict.passed else logging.WARNING, "%s", verdict)
    if held := sorted(Path(output_dir).glob("checkpoint-*")):
        logger.info("%s", holding_the_text(held))


@contextmanager
def _as_warning() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # its message may quote a row
        warnings.warn(
            f"The checks stopped with a {type(error).__name__}. `trainer.audit()` shows it in full.", stacklevel=5
        )


@contextmanager
def stages_printed(is_wanted: bool) -> Iterator[None]:
    """Inside, our log shows the stages beside `Trainer`'s own output, unless the user has set its level."""
    package = logging.getLogger("flat_trl")
    with ExitStack() as undo:
        if is_wanted and not package.level:
            package.setLevel(logging.INFO)
            undo.callback(package.setLevel, logging.NOTSET)
            if not package.hasHandlers():
                package.addHandler(handler := logging.StreamHandler(sys.stdout))
                undo.callback(package.removeHandler, handler)
        yield
