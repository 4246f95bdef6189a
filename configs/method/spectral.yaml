# @package _global_
# A stable basis, one multiplier for each equation, and members matched to the basis.
method: spectral
