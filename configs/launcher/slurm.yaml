# @package _global_
# Submits the jobs of a sweep to SLURM as an array. Add hydra.launcher.partition=NAME where there is no default one.
defaults:
  - override /hydra/launcher: submitit_slurm

threads: ${hydra:launcher.cpus_per_task}
hydra:
  launcher:
    timeout_min: 60
    cpus_per_task: 2
    mem_gb: 8
