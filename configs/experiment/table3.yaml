# @package _global_
# The paper's Table 3, at the row that its figures show: the game from a single start.
defaults:
  - override /optimizer: lbfgs
  - override /problem: rps_fixed
  - override /method: paper

basis: {M: 5, M_cos: 4}
al: {ell: 100}
optimizer: {max_iter: 2000, tolerance: 1.0e-7}
