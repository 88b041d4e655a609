"""The verdict from Python, for models and rows that may be in memory alone."""

import os
from typing import NamedTuple

from datasets import Dataset
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..data.files.loading import load_forget_dataset
from ..data.prompts import PromptFormat
from ..errors import InputError
from ..models.loading import Checkpoint
from ..models.products import fast_products
from .examination import Examination
from .findings import Findings, Verdict
from .summary import summary

Name = str | os.PathLike[str]


class Result(NamedTuple):
    """It prints as the lines with which `flat-trl unlearn` ends."""

    verdict: Verdict
    findings: Findings

    def __str__(self) -> str:
        return "\n".join(summary(self.findings))


@fast_products()
def check(
    model: PreTrainedModel | Name,
    original: PreTrainedModel | Name,
    forget: Dataset | Name,
    *,
    tokenizer: PreTrainedTokenizerBase | None = None,
    retain: Dataset | Name | None = None,
    seed: int = 0,
) -> Result:
    """Run the checks of `flat-trl unlearn` on an unlearned `model`. Nothing is written to disk.

    Args:
        model, original: A loaded model, or the folder or Hub name of one. A name is loaded as the other model is, or
            in float32.
        forget, retain: Rows of `prompt` and `rejected` as `FLATTrainer` takes them, or a file as the command takes it.
        tokenizer: By default that of the first model which is given by name.
    """
    saved = [Checkpoint(os.fspath(own)) if isinstance(own, str | os.PathLike) else None for own in (model, original)]
    if tokenizer is None:
        if not any(saved):
            raise InputError("Both models are in memory, so give their `tokenizer`.")
        tokenizer = next(filter(None, saved)).tokenizer
    loaded = [own for own in (model, original) if not isinstance(own, str | os.PathLike)]
    if len({own.dtype for own in loaded}) > 1:
        raise InputError("The two models differ in precision, which alone changes replies. Cast one to the other's.")
    options = {"dtype": loaded[0].dtype, "device_map": loaded[0].device} if loaded else {"dtype": "float32"}

    kept = [] if retain is None else _rows(retain, "retain", tokenizer)
    examination = Examination(_rows(forget, "forget", tokenizer), tokenizer, retain=kept, seed=seed)
    examination.read_original(saved[1].load(**options) if saved[1] else original)
    findings = examination.read_result(saved[0].load(**options) if saved[0] else model)
    return Result(findings.verdict, findings)


def _rows(source: Dataset | Name, name: str, tokenizer: PreTrainedTokenizerBase) -> list[dict[str, object]]:
    if not isinstance(source, Dataset):
        source = PromptFormat().rows(load_forget_dataset(source, tokenizer=tokenizer), tokenizer, os.fspath(source))
    if "completion" in source.column_names and "rejected" not in source.column_names:
        source = source.rename_column("completion", "rejected")
    if not len(source) or not {"prompt", "rejected"} <= set(source.column_names):
        raise InputError(f"`{name}` needs rows with `prompt` and `rejected`. It has: {', '.join(source.column_names)}.")
    return source.to_list()
