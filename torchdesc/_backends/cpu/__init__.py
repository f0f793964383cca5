"""Numba kernels on NumPy arrays, imported on first use. Each file mirrors a definition one folder up."""
