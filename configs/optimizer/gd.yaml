name: gd
max_iter: 1000  # k
step_size: 0.01  # α
