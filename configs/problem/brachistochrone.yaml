# @package _global_
# The fastest slide under gravity: a free final time.
defaults:
  - /schema/plain@problem
  - _self_

problem: {kind: brachistochrone}
search: {M: 6, aim: 1.0e-6}
