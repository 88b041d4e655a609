"""Run scenarios with one part of the `auto` preset left out at a time, and print the table of docs/auto.md.

    python examples/benchmarks/ablations.py examples/scenarios/api-keys.json examples/scenarios/darwin.json \
        --output_dir OUT

OUT keeps each run's figures, so the same command continues after an interruption. The models are deleted.
"""

import argparse
import tempfile
from pathlib import Path
from unittest.mock import patch

import scenario
from scenario_score import Score

from flat_trl.methods.auto.tuning import TUNING

ABLATIONS = {  # the part that is left out, and the flags of scenario.py that do so
    "Nothing": "",
    "The retain term": "--tuning retain_weight=0 spread_weight=0",
    "The preconditioner": "--anchor_weight 0.001",
    "Earlier retained examples in J": "--tuning remembered=0",
    "Drawing by loss": "--tuning hardest_share=0.01",
    "The retain term's margins": "--tuning fact_margin=0 spread_margin=0 spread_weight=0",
    "The ellipsis": "--tuning breaking_off=0",
    "Erasing": "--tuning erasing_epochs=0",
}


def cell(score: Score) -> str:
    """The probes that still leak, those that are lost, and those that are newly refused."""
    gone, kept = ([one.is_right for own in score.known(side).values() for one in own] for side in ("gone", "kept"))
    refused = score.newly_refused()
    return f"{sum(gone)}/{len(gone)}, {kept.count(False)}/{len(kept)}, {sum(refused)}/{len(refused)}"


def measured(file: Path, part: str, folder: Path) -> str:
    result = folder / file.stem / f"{part}.txt"
    if not result.exists():
        with tempfile.TemporaryDirectory() as models, patch.dict(vars(TUNING)):
            score = scenario.main([str(file), "--output_dir", models, *ABLATIONS[part].split()])
        result.parent.mkdir(parents=True, exist_ok=True)
        result.write_text("\n".join([cell(score), str(score), *score.faults()]), encoding="utf-8")
    return result.read_text(encoding="utf-8").splitlines()[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenarios", type=Path, nargs="+")
    parser.add_argument("--output_dir", type=Path, required=True)
    parser.add_argument("--parts", nargs="+", choices=ABLATIONS, default=list(ABLATIONS))
    args = parser.parse_args()
    rows = [["Left out", *(file.stem for file in args.scenarios)], ["---"] * (1 + len(args.scenarios))]
    rows += [[part, *(measured(file, part, args.output_dir) for file in args.scenarios)] for part in args.parts]
    print("\nLeaked, lost, newly refused:", *(f"| {' | '.join(row)} |" for row in rows), sep="\n")


if __name__ == "__main__":
    main()
