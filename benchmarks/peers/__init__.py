"""The competitors in the benchmark. They share no code with fourier_ocp."""
