# @package _global_
# The largest circular orbit that a constant thrust can reach.
defaults:
  - /schema/timed@problem
  - _self_

problem: {kind: orbit_raising, T: 3.32}
search: {aim: 1.0e-4}
