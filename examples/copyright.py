"""Unlearn a text of yours, by the paper's Harry Potter protocol, and compare methods in one report.

    accelerate launch examples/copyright.py --config examples/configs/copyright_distilgpt2_cpu.yaml \\
        --text BOOK.txt --perplexity_text OTHER.txt

It is `flat-trl compare copyright`. docs/benchmarks.md describes the options, and docs/results.md has the results.
"""

import sys

from flat_trl.cli import main

if __name__ == "__main__":
    main(["compare", "copyright", *sys.argv[1:]])
