# @package _global_
# Rock-paper-scissors from the paper's single start, (7/30, 1/3, 13/30).
defaults:
  - /schema/game@problem
  - _self_

problem: {start: [0.23333333333333334, 0.3333333333333333, 0.43333333333333335]}
search: {M: 6, aim: 1.0e-8}
