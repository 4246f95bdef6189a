name: cg
max_iter: 1000  # k
