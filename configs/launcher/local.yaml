# @package _global_
# The submitit launcher without a cluster, to try a sweep before it goes to SLURM.
defaults:
  - override /hydra/launcher: submitit_local

threads: 1
