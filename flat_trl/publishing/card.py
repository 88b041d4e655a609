"""The README that is saved with an unlearned model. It holds settings, and nothing of the data."""

import os
from collections.abc import Mapping
from typing import Any

from huggingface_hub import ModelCard, ModelCardData

TAGS = ["trl", "flat", "unlearning"]

_ADAPTER = (
    "This is an adapter. **Whoever removes it has the original model back.** Merge it into the weights before you "
    "hand the model to anyone who must not see what was forgotten.\n\n"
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
```
"""


def build_card(
    name: str, base_model: str, dataset: str | None, tags: list[str], is_adapter: bool, settings: Mapping[str, Any]
) -> ModelCard:
    """Build the card. A base model or data set that is a local path is left out: it means nothing on the Hub."""
    data = ModelCardData(
        model_name=name,
        base_model=_on_hub(base_model),
        datasets=_on_hub(dataset),
        library_name="peft" if is_adapter else "transformers",
        pipeline_tag="text-generation",
        tags=list(dict.fromkeys([*TAGS, *tags])),
    )
    table = "".join(f"| `{key}` | {value} |\n" for key, value in settings.items())
    return ModelCard(
        f"---\n{data.to_yaml()}\n---\n\n# A model unlearned with FLAT\n\n"
        "Trained with flat-trl to stop giving certain answers, by the method of "
        "[Wang et al. (2025)](https://huggingface.co/papers/2410.11143). That is no proof that the knowledge is erased."
        f"\n\n{_ADAPTER if is_adapter else ''}| Setting | Value |\n| --- | --- |\n{table}\n## Citation\n\n{_CITATION}"
    )


def _on_hub(name: str | None) -> str | None:
    return name if name and not os.path.exists(name) else None
