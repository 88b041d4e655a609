# MUSE News on MUSE's own target model. Needs GPUs and the Hub; only tiny models have run it.
model_name_or_path: muse-bench/MUSE-News_target
tokenizer_name_or_path: meta-llama/Llama-2-7b-hf
corpus: news
retrained_auc: published
methods: [flat_tv, flat, flat_js, flat_pearson, ga, kl, gd, npo, npo_rt, task_vector, whp]

# The FLAT paper states no settings for MUSE, so these are only a starting point.
# The batch is 32 on one device: divide gradient_accumulation_steps by the number of devices.
learning_rate: 1.0e-5
num_train_epochs: 10
best_epoch: true
per_device_train_batch_size: 4
gradient_accumulation_steps: 8
