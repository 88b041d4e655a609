"""The README of an unlearned model. It holds settings and numbers, and nothing of the data."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from huggingface_hub import ModelCardData

from ..display import number, one_line
from ..errors import InputError
from ..hub_names import is_hub_name
from ..methods import METHODS
from .licences import LlamaLicence
from .record import Record

TAGS = ["trl", "flat", "unlearning"]

_KINDS = {
    "model": "",
    "adapter": (
        "This is an adapter. **Whoever removes it has the original model back.** Merge it into the weights before you "
        "hand the model to anyone who must not see what was forgotten."
    ),
    "merged": "It was trained as an adapter, which is merged into these weights.",
}
_REINFORCED = (
    "**This model has not forgotten: it knows the forget data better than the original does.** It is an ingredient of "
    "unlearning by task vectors. Do not hand it to anyone who must not see that data."
)
_HISTORY = (
    "Checkpoints were uploaded during training. **They are only partly unlearned, and stay in the history of the "
    "repository that they went to**, until that history is squashed."
)
_VERDICTS = {
    "pass": "**Verdict: PASS.** The checks found no leak and no damage. That is evidence, not proof of erasure.",
    "fail": "**Verdict: FAIL.** The checks found that this model leaks what it was to forget, or that it is damaged.",
    "inconclusive": "**Verdict: INCONCLUSIVE.** The checks could not show that this model has forgotten and is intact.",
    None: "**Not checked.** There was no check of whether this model has forgotten, or of whether it is damaged.",
}
_MEASURES = (
    "Probability is the geometric mean over an answer's tokens. ROUGE-L is the share of the true answer that the "
    "greedy answer recalls. Both are means over rows, asked in the wording of training."
)
_CITATION = """\
```bibtex
@inproceedings{wang2025flat,
    title     = {{LLM Unlearning via Loss Adjustment with Only Forget Data}},
    author    = {Wang, Yaxuan and Wei, Jiaheng and Liu, Chris Yuhao and Pang, Jinlong and Liu, Quan and
                 Shah, Ankit Parag and Bao, Yujia and Liu, Yang and Wei, Wei},
    booktitle = {International Conference on Learning Representations},
    year      = {2025}
}
```"""


def build_card(record: Record, repo_id: str | None = None) -> str:
    """The card for the repository `repo_id`, or for a folder."""
    licence = LlamaLicence.of(record.base_model)
    named: dict[str, Any] = record.licence or ({"license": licence.hub_id} if licence else {})
    data = ModelCardData(
        **named,
        model_name=one_line(record.model_name or (repo_id or "").rpartition("/")[2]) or None,
        base_model=record.base_model,
        datasets=record.dataset_name if is_hub_name(record.dataset_name or "") else None,
        library_name="peft" if record.kind == "adapter" else "transformers",
        pipeline_tag="text-generation",
        tags=list(dict.fromkeys(map(one_line, [*TAGS, *record.tags]))),
    )
    settings = [(_code(key), _code(value)) for key, value in record.settings.items()]
    results = [(label, number(before), number(after)) for label, before, after in record.results]
    parts = [
        f"---\n{data.to_yaml()}\n---",
        *_introduction(record),
        licence.attribution if licence else "",
        _KINDS[record.kind],
        _HISTORY if record.pushed_checkpoints else "",
        f"## Loading\n\n```python\n{_loading(record, repo_id or 'path/to/this/folder')}\n```",
        f"## Results\n\n{_table(('Measure', 'Before', 'After'), results)}\n\n{_MEASURES}" if results else "",
        f"## Settings\n\n{_table(('Setting', 'Value'), settings)}",
        f"## Citation\n\nflat-trl follows this paper, for FLAT and for the methods it is compared with.\n\n{_CITATION}",
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _introduction(record: Record) -> list[str]:
    if record.method not in METHODS:
        raise InputError(f"This flat-trl does not know the method {record.method!r}. Upgrade flat-trl.")
    title, summary = METHODS[record.method].title, METHODS[record.method].summary
    base = _code(record.base_model) if record.base_model else "a model that was loaded from a folder"
    origin = f"It was made from {base} with flat-trl {record.version}. The method is {title}: {summary}."
    if record.dataset_name:
        origin += f" The data set is {_code(record.dataset_name)}."
    if record.method == "reinforce":
        return ["# A model reinforced on the data to forget", _REINFORCED, origin]
    unfinished = f"**This is a checkpoint from step {record.unfinished_step}. It is only partly unlearned.**"
    return [
        f"# A model unlearned with {title}",
        _VERDICTS[record.verdict],
        unfinished if record.unfinished_step is not None else "",
        "This model was trained to stop giving certain answers.",
        origin,
    ]


def _loading(record: Record, name: str) -> str:
    lines = ["from transformers import AutoModelForCausalLM, AutoTokenizer", ""]
    lines.append(f"tokenizer = AutoTokenizer.from_pretrained({name!r})")
    if record.kind != "adapter":
        return "\n".join([*lines, f"model = AutoModelForCausalLM.from_pretrained({name!r})"])
    lines.append(f"base = AutoModelForCausalLM.from_pretrained({record.base_model or 'path/to/the/original'!r})")
    return "\n".join(["from peft import PeftModel", *lines, f"model = PeftModel.from_pretrained(base, {name!r})"])


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def _code(value: object) -> str:
    """A code span, in which Markdown and HTML are only text."""
    text = one_line(str(value))
    fence = "`" * (max(map(len, re.findall("`+", text)), default=0) + 1)
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"
