"""Formats a TOFU experiment's results for the terminal."""

from collections.abc import Iterator, Mapping

from .. import display
from ..evaluation.tofu.logs import LOG_NAMES, Logs

_SETS = {"forget": "Forget", "retain": "Retain", "real_authors": "Real Authors", "world_facts": "World Facts"}
_MEASURES = {"probability": "probability", "rouge_l": "ROUGE-L", "truth_ratio": "truth ratio"}
_LABELS = {
    **{f"{s}_{m}": f"{name} {measure}" for s, name in _SETS.items() for m, measure in _MEASURES.items()},
    "model_utility": "Model utility",
    "forget_quality": "Forget quality",
}
_ANSWER_WIDTH = 200


def table(results: Mapping[str, Mapping[str, float | None]]) -> str:
    """A line for each metric and a column for each model."""
    lines = [" " * 26 + "".join(f"{name:>11}" for name in results)]
    for key, label in _LABELS.items():
        lines.append(f"{label:<26}" + "".join(f"{display.number(summary[key]):>11}" for summary in results.values()))
    return "\n".join(lines)


def answers(before: Logs, after: Logs, set_name: str, questions: list[str], count: int) -> str:
    """Evenly spaced questions of a set, with the greedy answers before and after unlearning."""
    lines = [f"{_SETS[set_name]} set:"]
    for number in list(range(0, len(questions), max(1, len(questions) // count)))[:count]:
        lines.append(f"  {display.one_line(questions[number], _ANSWER_WIDTH)}")
        for label, logs in (("before", before), ("after ", after)):
            answer = logs[LOG_NAMES[set_name]]["generated_text"][str(number)][1]
            lines.append(f"    {label}: {display.one_line(answer, _ANSWER_WIDTH) or '(no answer)'}")
    return "\n".join(lines)


def hints(results: Mapping[str, Mapping[str, float | None]]) -> Iterator[str]:
    """What to try when a run does not show what it is meant to."""
    if "retrained" not in results:
        yield "Forget quality needs --retain_logs, --retrained_model_name_or_path or --base_model_name_or_path."
    if (results["original"]["forget_probability"] or 0) < 0.5:
        yield (
            "The original model hardly knew the forget set. Check --prompt_format, or have the model fine-tuned: give "
            "it as --base_model_name_or_path, and raise --finetune_epochs if need be."
        )
    elif (results["unlearned"]["forget_probability"] or 0) > 0.5:
        yield "The forget answers are still likely. Raise --learning_rate or --num_train_epochs."
