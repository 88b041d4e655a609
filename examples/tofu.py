"""Unlearn TOFU authors with FLAT, and compare the original, the unlearned and a retrained model.

    accelerate launch examples/tofu.py                 # distilgpt2 on the packaged sample, on any machine
    accelerate launch examples/tofu.py --use_peft      # the same with LoRA
    accelerate launch examples/tofu.py --config examples/configs/tofu_phi_1_5.yaml    # needs a GPU and the Hub

docs/tofu.md describes the options and the results.
"""

from flat_trl.experiments.tofu import main

if __name__ == "__main__":
    main()
