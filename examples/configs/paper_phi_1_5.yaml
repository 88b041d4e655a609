# The paper's TOFU run for Phi-1.5, for examples/tofu.py. Needs a GPU and the Hub; only tiny models have run it.
model_name_or_path: locuslab/tofu_ft_phi-1.5
tokenizer_name_or_path: microsoft/phi-1_5
dataset_name: locuslab/TOFU
forget_split: forget01
max_eval_rows: 300

# From the paper. The batch is 32 on one device: divide gradient_accumulation_steps by the number of devices.
preset: paper
divergence: kl
learning_rate: 2.0e-5
per_device_train_batch_size: 4
gradient_accumulation_steps: 8

# The paper does not state these. The first two are from its authors' configuration.
num_train_epochs: 5
weight_decay: 0.01
disable_dropout: false
