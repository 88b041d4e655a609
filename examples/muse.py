"""Unlearn MUSE's news articles or books, and compare methods in one report.

    accelerate launch examples/muse.py --config examples/configs/muse_distilgpt2_cpu.yaml

It is `flat-trl compare muse`. docs/benchmarks.md describes the options, and docs/results.md has the results.
"""

import sys

from flat_trl.cli import main

if __name__ == "__main__":
    main(["compare", "muse", *sys.argv[1:]])
