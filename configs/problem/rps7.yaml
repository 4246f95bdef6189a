# @package _global_
# The odd circulant game of seven strategies.
defaults:
  - /schema/game@problem
  - _self_

problem: {strategies: 7}
search: {M: 4, N: 2, aim: 1.0e-4}
