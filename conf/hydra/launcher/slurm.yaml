# python -m smdp.train -m hydra/launcher=slurm hydra.launcher.partition=NAME seed=0,1,2
defaults:
  - submitit_slurm

nodes: ${oc.select:trainer.num_nodes,1}
tasks_per_node: ${oc.select:trainer.devices,1}
gpus_per_node: ${oc.select:trainer.devices,1} # null for a CPU partition
cpus_per_task: 4
mem_gb: 32
timeout_min: 240
max_num_timeout: 20 # a job that runs out of time is requeued, and continues from its last.ckpt
additional_parameters:
  requeue: true # Slurm requeues a pre-empted job, even where its default JobRequeue is 0
