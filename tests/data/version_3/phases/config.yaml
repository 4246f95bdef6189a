method: spectral
tol: 0.0001
feedback: false
engine: auto
polish: auto
seed: 0
starts: null
warm_start: null
threads: 1
memory_gb: null
progress: null
controller:
  period: null
  receding: false
basis:
  M: null
  M_cos: null
  'N': null
  period: null
  segments: null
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
  ell: 30
  tau: null
  reduction: 0.25
  penalty: null
  penalty_factor: 10.0
  max_penalty: null
  multiplier: 1.0
  multiplier_factor: 1.0
  update: textbook
search:
  M: 6
  'N': 3
  aim: null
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
  kind: custom
  source: tests/phase_problems.py:Crossing
  args: {}
resume: null
callbacks: null
logger: null
optimized_metric: gap
strict: false
overwrite: false
