"""Fourier bases over time and over the family, and the surfaces built on them."""
