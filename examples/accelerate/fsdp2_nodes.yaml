# FSDP2 on two machines. Start it on each, with its own --machine_rank and the first one's --main_process_ip.
# All need the same files, and one shared output folder. Needs GPUs; docs/results.md says what has been run.
compute_environment: LOCAL_MACHINE
num_machines: 2
num_processes: 16  # of all machines together
main_process_port: 29500
rdzv_backend: static
same_network: true
mixed_precision: bf16
distributed_type: FSDP
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: true
  fsdp_cpu_ram_efficient_loading: false
  fsdp_state_dict_type: FULL_STATE_DICT  # so that the saved model loads with plain from_pretrained
