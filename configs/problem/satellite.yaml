# @package _global_
# A satellite stops its tumble, under a feedback law.
defaults:
  - /schema/timed@problem
  - _self_

problem: {kind: satellite, T: 20.0}
feedback: true
tol: 1.0e-3
