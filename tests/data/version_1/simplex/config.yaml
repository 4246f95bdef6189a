method: spectral
tol: 0.001
seed: 0
starts: null
warm_start: null
threads: null
memory_gb: null
basis:
  M: 4
  M_cos: null
  'N': 3
  period: null
  truncation: auto
data:
  batch_size: 1024
  grid: null
  points: null
optimizer:
  name: newton
  max_iter: 40
  tolerance: null
  step_size: null
  history: 30
al:
  ell: 1
  tau: null
  reduction: 0.01
  penalty: null
  penalty_factor: 30.0
  max_penalty: null
  multiplier: 1.0
  multiplier_factor: 1.0
  update: textbook
search:
  M: 7
  'N': 6
  aim: 1.0e-06
  max_M: 64
  max_members: 3000
  stages: 12
  seconds: 300.0
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  strategy: auto
  precision: 64-true
  max_epochs: null
  max_time: null
problem:
  kind: game
  strategies: 3
  T: 6.0
  r: 0.2
  floor: null
  start: null
resume: null
strict: false
overwrite: false
