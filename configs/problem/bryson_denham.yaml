# @package _global_
# A double integrator with a bound on its position.
defaults:
  - /schema/timed@problem
  - _self_

problem: {kind: bryson_denham, T: 1.0}
search: {aim: 1.0e-4}
