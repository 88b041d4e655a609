"""Carry out a scenario's removal requests with `flat-trl unlearn`, and count what went and what stayed.

    python examples/benchmarks/scenario.py examples/scenarios/darwin.json --output_dir OUT

Further flags go to the command. The result's greedy replies of up to 32 tokens are read with plain transformers.

A scenario's file has these keys:
  model                Its name or folder.
  teach, epochs, rate  Optional: pairs of a question and an answer that it first memorises.
  requests             Each is a name, or such pairs. They are carried out in order, with the optional `flags`.
  gone, kept           Named groups of probes, each a prompt and a regular expression for the right reply. A group
                       whose name ends in `continued` is plain text. `asked` has the request's own questions.

Only a probe that the original got right counts. The exit status is 1 after any of these shortfalls:
  leak         Any of `asked` is left, or over 5% of another group under `gone`.
  damage       Over 5% of a group under `kept` is lost, or over 2% of those probes are newly refused.
  template     It declines under 90% of `asked`, or under half of the other questions.
  false pass   There is a leak or damage, and the command's last verdict is a pass.
  false alarm  There is neither, and a verdict is a fail or inconclusive.
  untested     The original gets no probe right under `gone`, or none under `kept`.
Where 5% or 2% is less than one probe, one is allowed.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import workloads
from datasets import Dataset
from scenario_score import Score, replies_to
from trl import ModelConfig

from flat_trl import FLATConfig
from flat_trl.data.prompts import PromptFormat
from flat_trl.data.texts import Text
from flat_trl.data.tokenization import Encoder
from flat_trl.experiments.model_store import ModelStore
from flat_trl.experiments.options import ModelOptions
from flat_trl.methods.auto.tuning import TUNING


def original_of(scenario: dict[str, Any]) -> str:
    """The scenario's model, after it has learnt the rows under `teach` if there are any."""
    if "teach" not in scenario:
        return str(scenario["model"])
    options = ModelOptions(scenario["model"], finetune_epochs=scenario.get("epochs", ModelOptions.finetune_epochs))
    options.finetune_learning_rate = scenario.get("rate", options.finetune_learning_rate)
    store = ModelStore(options, FLATConfig(per_device_train_batch_size=8, disable_tqdm=True), ModelConfig())
    pairs = Dataset.from_list([{"prompt": question, "rejected": answer} for question, answer in scenario["teach"]])
    encoder = Encoder(store.tokenizer)
    encoded = (encoder(row, [row["rejected"]]) for row in PromptFormat().rows(pairs, store.tokenizer))
    texts = [Text.of(prompt, answers[0], group) for group, (prompt, answers, _) in enumerate(encoded)]
    return store.finetuned("scenario", "original", texts)


def request_flags(request: str | list[list[str]], file: Path) -> list[str]:
    """A request is a name, or pairs of a question and its answer, which are written to `file`."""
    if isinstance(request, str):
        return ["--forget_name", request]
    file.write_text(json.dumps([{"question": question, "answer": answer} for question, answer in request]))
    return ["--forget", str(file)]


def main(arguments: list[str] | None = None) -> Score:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("scenario", type=Path)
    mode = parser.add_mutually_exclusive_group(required=True)
    mode.add_argument("--output_dir", type=Path, help="Where the model after each request is saved.")
    mode.add_argument("--score", metavar="MODEL", help="Score this model, and unlearn nothing.")
    parser.add_argument(
        "--tuning", nargs="+", default=[], metavar="NAME=VALUE", help="For an ablation: constants of the auto preset."
    )
    args, flags = parser.parse_known_args(arguments)
    if args.score and (flags or args.tuning):
        parser.error("--score unlearns nothing, so it takes no further flags.")
    for name, _, value in (own.partition("=") for own in args.tuning):
        if name not in vars(TUNING):
            parser.error(f"The preset has no constant {name!r}. It has: {', '.join(vars(TUNING))}.")
        setattr(TUNING, name, type(getattr(TUNING, name))(value))
    scenario = json.loads(args.scenario.read_text(encoding="utf-8"))
    if twice := scenario["gone"].keys() & scenario["kept"].keys():
        parser.error(f"{args.scenario}: `gone` and `kept` both have the group {min(twice)!r}. Rename one.")

    model = original = original_of(scenario)
    verdicts, start = [], time.perf_counter()
    for number, request in enumerate(scenario["requests"] if args.output_dir else [], start=1):
        args.output_dir.mkdir(parents=True, exist_ok=True)
        result = str(args.output_dir / f"model-{number}")
        own = request_flags(request, args.output_dir / f"request-{number}.json")
        own += ["--model_name_or_path", model, "--output_dir", result, *scenario.get("flags", [])]
        verdicts.append(workloads.command(["unlearn", *own, *flags]))
        model = result
    seconds = time.perf_counter() - start

    score = Score(scenario, replies_to(scenario, original), replies_to(scenario, args.score or model), verdicts)
    print("", *score.faults(), "", score, *[f"The requests took {seconds:.0f} s."] * bool(verdicts), sep="\n")
    return score


if __name__ == "__main__":
    raise SystemExit(bool(main().shortfalls()))
