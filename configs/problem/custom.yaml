# @package _global_
# Your own problem: problem.source=FILE.py:CLASS, and +problem.args.NAME=VALUE for its constructor.
defaults:
  - /schema/custom@problem
  - _self_

