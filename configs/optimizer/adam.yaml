name: adam
max_iter: 200  # mini-batches in each outer iteration
step_size: 0.02
