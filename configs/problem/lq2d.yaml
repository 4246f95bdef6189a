# @package _global_
# The paper's particle, over initial positions and velocities.
defaults:
  - /schema/particle@problem
  - _self_

problem: {v: [1.0, 3.0]}
search: {M: 6, N: 4, aim: 1.0e-6}
