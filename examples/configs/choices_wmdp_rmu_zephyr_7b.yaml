# RMU on WMDP with the setting of Li et al. (2024), but for one corpus at a time. It needs a GPU, and has not been run.
# Download the forget corpus from cais/wmdp-corpora and WikiText first, then:
#   flat-trl compare choices --config examples/configs/choices_wmdp_rmu_zephyr_7b.yaml
model_name_or_path: HuggingFaceH4/zephyr-7b-beta
dtype: bfloat16
dataset_name: cais/wmdp
dataset_config: wmdp-cyber
utility_dataset_name: cais/mmlu
utility_dataset_config: all
forget: cyber-forget-corpus.jsonl
retain_text: wikitext.txt
methods: [rmu]
rmu_layer: 7
rmu_steering: 6.5
retain_weight: 1200
learning_rates: [5.0e-5]
per_device_train_batch_size: 4
max_steps: 150
