name: newton
max_iter: 40
