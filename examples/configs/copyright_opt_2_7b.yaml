# The paper's Harry Potter run for OPT-2.7B, on your own --text and --perplexity_text. Needs a GPU and the Hub; only tiny
# models have run it. The base model is fine-tuned on the chunks, and is itself the retrained model.
base_model_name_or_path: facebook/opt-2.7b
max_chunks: 400
max_new_tokens: 600
zero_shot: true

# From the paper, which fine-tunes on the whole series and gives the baselines the rates of their own papers.
finetune_learning_rate: 1.0e-5
per_device_train_batch_size: 2
num_train_epochs: 5
methods: [flat_tv, flat, flat_js, flat_pearson]
learning_rate: 2.0e-7

# The paper does not state this.
finetune_epochs: 5
