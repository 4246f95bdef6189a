# @package _global_
# Rock-paper-scissors over the simplex of initial shares.
defaults:
  - /schema/game@problem
  - _self_

problem: {strategies: 3}
search: {M: 6, N: 6, aim: 1.0e-6}
