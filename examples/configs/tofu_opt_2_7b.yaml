# The paper's TOFU run for OPT-2.7B, for `flat-trl compare tofu`. Needs a GPU and the Hub; only tiny models have run it.
# Both the original and the retrained model are fine-tuned from this one, and cached.
base_model_name_or_path: facebook/opt-2.7b
prompt_format: "Question: {q}\nAnswer: {a}"
dataset_name: locuslab/TOFU
forget_split: forget01

# From the paper. The batch is 32 on one device: divide gradient_accumulation_steps by the number of devices.
finetune_learning_rate: 2.0e-5
finetune_epochs: 5
learning_rate: 2.0e-5
per_device_train_batch_size: 4
gradient_accumulation_steps: 8
divergence: kl

# The paper does not state these. The first two are from its authors' configuration; the others are Trainer's.
num_train_epochs: 5
weight_decay: 0.01
lr_scheduler_type: linear
disable_dropout: false
