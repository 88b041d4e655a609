# DeepSpeed ZeRO-3 on two machines. Start it on each, with its own --machine_rank and the first one's --main_process_ip.
# All need the same files, and one shared output folder. Needs GPUs; docs/results.md says what has been run.
compute_environment: LOCAL_MACHINE
num_machines: 2
num_processes: 16  # of all machines together
main_process_port: 29500
rdzv_backend: static
same_network: true
mixed_precision: bf16
distributed_type: DEEPSPEED
deepspeed_config:
  zero_stage: 3
  zero3_init_flag: true
  zero3_save_16bit_model: true  # so that the saved model loads with plain from_pretrained
  gradient_accumulation_steps: auto
  gradient_clipping: auto
  offload_optimizer_device: none
  offload_param_device: none
  deepspeed_multinode_launcher: standard
