# The paper's loss on TOFU cut down to a CPU: distilgpt2 learns the 40 rows of forget01 and 80 retain rows.
dataset_name: locuslab/TOFU
forget_split: forget01
max_retain_rows: 80
max_eval_rows: 80
max_new_tokens: 80
preset: paper
