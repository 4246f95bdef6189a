"""Independent solvers that fourier_ocp is checked and timed against."""
