# @package _global_
# A quadrotor returns to hover, under a feedback law.
defaults:
  - /schema/timed@problem
  - _self_

problem: {kind: quadrotor, T: 3.0}
feedback: true
tol: 1.0e-3
