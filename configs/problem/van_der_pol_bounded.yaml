# @package _global_
# Van der Pol's oscillator with a bounded control, whose optimum changes steeply across the family.
defaults:
  - /schema/timed@problem
  - _self_

problem: {kind: van_der_pol_bounded, T: 5.0}
