# DeepSpeed ZeRO-3 on one machine. Set num_processes to its GPUs. Needs GPUs; docs/results.md says what has been run.
compute_environment: LOCAL_MACHINE
num_machines: 1
num_processes: 8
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
