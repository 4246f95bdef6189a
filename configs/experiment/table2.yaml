# @package _global_
# The paper's Table 2, at its first row: the particle over positions and velocities. Starred rows add basis.truncation=half.
defaults:
  - override /optimizer: cg
  - override /problem: lq2d
  - override /method: paper

basis: {M: 2, N: 2}
data: {grid: [6, 5]}
al: {ell: 12}
optimizer: {max_iter: 1000, tolerance: 1.0e-3}
