# The copyright task cut down to a CPU: distilgpt2 learns the first 24 chunks of 100 tokens of --text.
chunk_tokens: 100
max_chunks: 24
prefix_lengths: [50]
max_perplexity_tokens: 4000
prompt_tokens: 100
answer_tokens: 52
finetune_epochs: 15

methods: [flat, ga, npo]
learning_rates: [2.0e-5, 6.0e-5]
num_train_epochs: 6
best_epoch: true
max_curve_rows: 12
