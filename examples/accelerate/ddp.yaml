# DDP on one machine. Set num_processes to its GPUs. Needs GPUs; docs/results.md says what has been run.
compute_environment: LOCAL_MACHINE
num_machines: 1
num_processes: 8
mixed_precision: bf16
distributed_type: MULTI_GPU
