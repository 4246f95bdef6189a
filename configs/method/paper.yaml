# @package _global_
# Algorithm 1 of the paper. It gives no values for the constants under `al`: these are ours.
defaults:
  - override /optimizer: lbfgs

method: paper
basis:
  period: 2
  truncation: tensor
al:
  ell: 30  # ℓ_lim
  tau: 1.0e-8  # τ
  reduction: 0.25  # λ
  multiplier: 1.0  # the first υ
  multiplier_factor: 1.0  # λ_j, of the printed update
  penalty: 1.0  # the first μ
  penalty_factor: 10.0  # λ^j
  update: textbook  # υ ← υ + 2μh; or printed, υ ← λ_j·υ·h
