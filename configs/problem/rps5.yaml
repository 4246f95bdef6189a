# @package _global_
# The odd circulant game of five strategies.
defaults:
  - /schema/game@problem
  - _self_

problem: {strategies: 5}
search: {M: 4, N: 4, aim: 1.0e-5}
