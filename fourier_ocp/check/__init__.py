"""How good an answer is: its residuals, its simulation, the gap, the verdict and its message."""
