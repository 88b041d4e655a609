# The league table: every method and the preset on TOFU cut down to a CPU, for `flat-trl compare tofu`.
dataset_name: locuslab/TOFU
forget_split: forget01
holdout_split: forget05  # its first rows, which these models never see
max_retain_rows: 80
max_eval_rows: 40
max_new_tokens: 40

league: true
methods: [all, flat_auto]
learning_rates: [4.0e-5, 1.2e-4]
num_train_epochs: 3
best_epoch: true
max_curve_rows: 20
# Their losses divide by the length, and their authors use this beta.
method_settings:
  simpo: {beta: 2.5}
  simnpo: {beta: 2.5}
