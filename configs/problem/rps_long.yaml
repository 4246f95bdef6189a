# @package _global_
# Rock-paper-scissors with a long horizon.
defaults:
  - /schema/game@problem
  - _self_

problem: {T: 20.0}
search: {M: 14, N: 8}
