# @package _global_
# Van der Pol's oscillator, over initial states and its damping.
defaults:
  - /schema/timed@problem
  - _self_

problem: {kind: van_der_pol, T: 5.0}
search: {M: 8, N: 4, aim: 1.0e-6}
