"""Kernels that stand in for the definitions in ``_primitives``."""
