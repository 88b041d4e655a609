# MUSE News cut down to a CPU: distilgpt2 learns the first 60 words of 40 forget and 40 retain passages.
corpus: news
max_rows: 40
max_words: 60
max_questions: 10
max_new_tokens: 32
finetune_epochs: 8

methods: [flat, ga, npo]
learning_rates: [3.0e-5, 1.0e-4]
num_train_epochs: 4
best_epoch: true
max_curve_rows: 16
