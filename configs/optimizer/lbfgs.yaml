name: lbfgs
max_iter: 1000  # k
