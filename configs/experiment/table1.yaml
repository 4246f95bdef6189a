# @package _global_
# The paper's Table 1, at its best row: the particle over initial positions.
defaults:
  - override /optimizer: lbfgs
  - override /problem: lq
  - override /method: paper

basis: {M: 4, N: 4}
data: {grid: 11}
al: {ell: 30}
optimizer: {max_iter: 3000, tolerance: 1.0e-5}
