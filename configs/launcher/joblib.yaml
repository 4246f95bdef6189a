# @package _global_
# Runs the jobs of a sweep side by side, one to a core.
defaults:
  - override /hydra/launcher: joblib

threads: 1
