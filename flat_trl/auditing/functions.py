"""`flat-trl audit` from Python."""

from typing import Any

from datasets import Dataset
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..data.files.held import with_held_rows
from ..flags import from_keywords
from ..models.loaded import Name, if_loaded
from ..verdict.examination import Score
from ..verdict.result import Result
from .options import AuditOptions
from .run import Audit


def audit(
    model_name_or_path: Name | PreTrainedModel,
    original: Name | PreTrainedModel,
    forget: Name | Dataset = "",
    *,
    tokenizer: PreTrainedTokenizerBase | None = None,
    retain: Name | Dataset | None = None,
    holdout: Name | Dataset | None = None,
    evaluation: Name | Dataset | Score | None = None,
    quick: bool = False,
    output_dir: Name = "",
    **options: Any,
) -> Result:
    """Do what `flat-trl audit` does. Each of its other flags is a keyword too. It logs to the logger `flat_trl`.

    Args:
        model_name_or_path, original: A name, or a model in memory, which is copied for the attacks that alter it.
        forget, retain, holdout: A file, or rows in memory: with a file's columns, or as `FLATTrainer` takes them.
        tokenizer: For a model in memory. By default that of the folder or Hub name which it came from.
        evaluation: Such rows that must still be answered, or a function that gives a model a score.
        output_dir: With `forget` in memory, nothing is written without it.
    """
    held = [if_loaded(own, tokenizer) for own in (model_name_or_path, original)]
    names = {
        key: own.name if own else given
        for key, own, given in zip(
            ("model_name_or_path", "original"), held, (model_name_or_path, original), strict=True
        )
    }
    score = evaluation if callable(evaluation) else None
    rows = {"forget": forget, "retain": retain, "holdout": holdout, "evaluation": None if score else evaluation}
    keywords = with_held_rows({**names, **rows, "quick": quick, "output_dir": output_dir, **options})
    (parsed,) = from_keywords([AuditOptions], keywords, "flat-trl audit")
    outcome = (run := Audit(parsed, held[0], held[1], score)).run()
    return Result(outcome.results, run.findings)
