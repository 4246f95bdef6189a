method: paper
tol: 0.0001
feedback: false
seed: 0
starts: null
warm_start: null
threads: 1
memory_gb: null
progress: null
basis:
  M: 2
  M_cos: null
  'N': 1
  period: 2.0
  segments: null
  truncation: tensor
data:
  batch_size: 1024
  grid: null
  points: null
optimizer:
  name: lbfgs
  max_iter: 8
  tolerance: null
  step_size: null
  history: 30
al:
  ell: 4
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
  max_segments: 400
  max_members: null
  stages: 12
  seconds: null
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
callbacks: null
logger: null
optimized_metric: gap
strict: false
overwrite: false
