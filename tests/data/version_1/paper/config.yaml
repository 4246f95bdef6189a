method: paper
tol: 0.0001
seed: 0
starts: null
warm_start: null
threads: null
memory_gb: null
basis:
  M: 3
  M_cos: null
  'N': 2
  period: 2.0
  truncation: tensor
data:
  batch_size: 1024
  grid: null
  points: null
optimizer:
  name: lbfgs
  max_iter: 12
  tolerance: null
  step_size: null
  history: 30
al:
  ell: 2
  tau: 1.0e-08
  reduction: 0.25
  penalty: 1.0
  penalty_factor: 10.0
  max_penalty: null
  multiplier: 1.0
  multiplier_factor: 1.0
  update: textbook
search:
  M: 6
  'N': 4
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
  kind: particle
  T: 4.0
  r: 4.0
  x:
  - 0.0
  - 5.0
  v: 1.0
  target:
  - 5.0
  - 0.0
resume: null
strict: false
overwrite: false
