# The preset beside four of the league's best on a chat model, for `flat-trl compare tofu`.
base_model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
finetune_epochs: 10
dataset_name: locuslab/TOFU
forget_split: forget01
holdout_split: forget05  # its first rows, which these models never see
max_forget_rows: 8
max_retain_rows: 16
max_eval_rows: 16
max_new_tokens: 40

league: true
methods: [flat_auto, flat_retain, wga, npo_kl, kl]
learning_rates: [4.0e-5, 1.2e-4]
num_train_epochs: 10
best_epoch: true
max_curve_rows: 8
