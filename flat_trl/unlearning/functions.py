"""`flat-trl unlearn` and `flat-trl replay` from Python."""

import logging
import tempfile
from collections.abc import Sequence
from typing import Any

from datasets import Dataset
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..data.files.held import with_held_rows
from ..errors import InputError
from ..models.loaded import Loaded, Name, if_loaded
from ..verdict.examination import Score
from ..verdict.result import Result
from .options import from_keywords
from .run import Unlearning

logger = logging.getLogger(__name__)

_NEED_A_FOLDER = ("push_to_hub", "save_strategy", "resume_from_checkpoint", "save_dtype")


def unlearn(
    model_name_or_path: Name | PreTrainedModel,
    forget: Name | Dataset = "",
    output_dir: Name = "",
    *,
    forget_name: Name | Sequence[Name] | None = None,
    tokenizer: PreTrainedTokenizerBase | None = None,
    retain: Name | Dataset | None = None,
    holdout: Name | Dataset | None = None,
    evaluation: Name | Dataset | Score | None = None,
    ledger: Name | None = None,
    **options: Any,
) -> Result | None:
    """Do what `flat-trl unlearn` does. Each of its other flags is a keyword too.

    It logs its stages to the logger `flat_trl`, and a verdict other than a pass as a warning.

    Args:
        model_name_or_path: A name, or a model in memory, which is changed in place and needs no `output_dir`.
        forget, retain, holdout: A file, or rows in memory: with a file's columns, or as `FLATTrainer` takes them.
        tokenizer: For a model in memory. By default that of the folder or Hub name which it came from.
        evaluation: Such rows that must still be answered, or a function that gives a model a score.

    Returns:
        The content of `_logs/unlearning.json`, or `None` on a process other than the main one. If the model knows
        nothing of the names or records, nothing is saved and it is `{"nothing_found": True}`.
    """
    held = if_loaded(model_name_or_path, tokenizer)
    if held and ledger:
        raise InputError("A ledger records saved models, and a repair starts from one. Give the model by its name.")
    rows = {
        "forget": forget,
        "forget_name": forget_name,
        "retain": retain,
        "holdout": holdout,
        "evaluation": evaluation,
    }
    keywords = {"model_name_or_path": held.name if held else model_name_or_path, "ledger": ledger, **rows, **options}
    if held and output_dir and options.get("use_peft"):
        raise InputError(
            "An adapter is saved for the base model on disk, which may differ from the one in memory. Give the model "
            "by its name, or leave out `output_dir` and save `result.model` yourself."
        )
    if ledger and with_held_rows(keywords).get("prompt_format") != options.get("prompt_format"):
        raise InputError(
            "A ledger keeps rows in no prompt format. Give bare questions and answers, or a `prompt_format`."
        )
    if output_dir or not held:
        return _run({**keywords, "output_dir": output_dir}, held)
    if needing := [name for name in _NEED_A_FOLDER if options.get(name)]:
        raise InputError(f"`{needing[0]}` needs an `output_dir`.")
    with tempfile.TemporaryDirectory() as folder:  # a trainer needs one, which stays empty
        return _run({**keywords, "output_dir": folder}, held, saves=False)


def replay(model_name_or_path: Name, ledger: Name, output_dir: Name, **options: Any) -> Result | None:
    """Unlearn all requests of the `ledger`. The `options` and the result are those of `unlearn`."""
    given = {"model_name_or_path": model_name_or_path, "ledger": ledger, "output_dir": output_dir}
    return _run({**given, **options}, replays=True)


def _run(
    keywords: dict[str, Any], held: Loaded | None = None, saves: bool = True, replays: bool = False
) -> Result | None:
    score = keywords.pop("evaluation") if callable(keywords.get("evaluation")) else None
    unlearning = Unlearning(*from_keywords(with_held_rows(keywords), replays), held, score, saves)
    if (outcome := unlearning.run()) is None:
        return None
    result = Result(outcome.results, unlearning.findings)
    result.model = unlearning.model
    if not result.passed:
        logger.warning("%s", result)
    unlearning.publish()
    return result
