# FSDP2 on one machine. Set num_processes to its GPUs. Needs GPUs; docs/results.md says what has been run.
compute_environment: LOCAL_MACHINE
num_machines: 1
num_processes: 8
mixed_precision: bf16
distributed_type: FSDP
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: true
  fsdp_cpu_ram_efficient_loading: false
  fsdp_state_dict_type: FULL_STATE_DICT  # so that the saved model loads with plain from_pretrained
