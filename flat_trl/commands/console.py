"""What a command shows: the library's stages, its result, and nothing else unless the user asks."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ..data.preview import IN_COMMAND
from ..display import Outcome


def show(outcome: Outcome | None) -> None:
    if outcome is not None:
        print(*outcome.report, sep="\n", flush=True)


@contextmanager
def stages_shown() -> Iterator[None]:
    """Inside, the first process prints what the library logs, and a warning is one plain line."""
    logger = logging.getLogger("flat_trl")
    handler = logging.StreamHandler(sys.stdout)
    is_first = os.environ.get("LOCAL_RANK", "0") in ("0", "-1")
    handler.addFilter(lambda record: is_first and record.name != "flat_trl.trainer")  # which logs for developers
    usual = logger.level, logger.propagate, warnings.formatwarning
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    warnings.formatwarning = _plain_warning
    outside = IN_COMMAND.set(is_first)
    try:
        yield
    finally:
        IN_COMMAND.reset(outside)
        logger.removeHandler(handler)
        level, logger.propagate, warnings.formatwarning = usual
        logger.setLevel(level)


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Inside, transformers and datasets show no bars of their own, unless TRANSFORMERS_VERBOSITY is set.

    Their warnings stay, and so do the bars of downloads and uploads.
    """
    from datasets import utils as datasets_utils
    from transformers.utils import logging as transformers_logging

    with ExitStack() as undo:
        if "TRANSFORMERS_VERBOSITY" not in os.environ:
            if not datasets_utils.are_progress_bars_disabled():
                datasets_utils.disable_progress_bars()
                undo.callback(datasets_utils.enable_progress_bars)
            hook = transformers_logging.set_tqdm_hook(
                lambda bar, args, kwargs: bar(*args, **{**kwargs, "disable": True})
            )
            undo.callback(transformers_logging.set_tqdm_hook, hook)
        yield


def _plain_warning(message: Warning | str, *args: object, **kwargs: object) -> str:
    return f"Warning: {message}\n"  # without the file and the line of source, which tell a user nothing
