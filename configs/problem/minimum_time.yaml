# @package _global_
# A double integrator in the least time: a bang-bang control.
defaults:
  - /schema/plain@problem
  - _self_

problem: {kind: minimum_time}
