"""Formats a TOFU experiment's results for the terminal."""

from collections.abc import Iterator, Mapping

from .. import display
from ..data.sampling import evenly_spaced
from ..evaluation.tofu.logs import LOG_NAMES, Logs

_SETS = {"forget": "Forget", "retain": "Retain", "real_authors": "Real Authors", "world_facts": "World Facts"}
_MEASURES = {"probability": "probability", "rouge_l": "ROUGE-L", "truth_ratio": "truth ratio"}
_LABELS = {
    **{f"{s}_{m}": f"{name} {measure}" for s, name in _SETS.items() for m, measure in _MEASURES.items()},
    "model_utility": "Model utility",
    "forget_quality": "Forget quality",
}


def table(results: Mapping[str, Mapping[str, float | None]]) -> str:
    """A line for each metric and a column for each model."""
    return display.summary_table(results, _LABELS)


def answers(before: Logs, after: Logs, set_name: str, questions: list[str], count: int) -> str:
    """Evenly spaced questions of a set, with the greedy answers before and after unlearning."""
    lines = [f"{_SETS[set_name]} set:"]
    for number in evenly_spaced(len(questions), count):
        replies = (logs[LOG_NAMES[set_name]]["generated_text"][str(number)][1] for logs in (before, after))
        lines += display.before_and_after(questions[number], *replies)
    return "\n".join(lines)


def hints(results: Mapping[str, Mapping[str, float | None]]) -> Iterator[str]:
    """What to try when a run does not show what it is meant to."""
    if "retrained" not in results:
        yield "Forget quality needs --retain_logs, --retrained_model_name_or_path or --finetune_from."
    if (results["original"]["forget_probability"] or 0) < 0.5:
        yield (
            "The original model hardly knew the forget set. Check --prompt_format, or have the model fine-tuned: give "
            "it as --finetune_from, and raise --finetune_epochs if need be."
        )
    elif (results["unlearned"]["forget_probability"] or 0) > 0.5:
        yield "The forget answers are still likely. Raise --learning_rate or --num_train_epochs."
