# @package _global_
# The paper's single start, with its long horizon.
defaults:
  - /schema/game@problem
  - _self_

problem: {T: 20.0, start: [0.23333333333333334, 0.3333333333333333, 0.43333333333333335]}
search: {M: 12, aim: 1.0e-6}
