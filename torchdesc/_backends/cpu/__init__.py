"""Numba kernels for CPU tensors. Importing a file registers its kernels, which take and return NumPy arrays."""

from torchdesc._backends.cpu import (  # noqa: F401
    binary_patterns,
    dense_histograms,
    liop_histograms,
    orientation_histograms,
    peaks,
    pyramid,
    sift_histograms,
    soft_binary_patterns,
    soft_liop_histograms,
)
from torchdesc._backends.cpu.runtime import BACKEND

__all__ = ["BACKEND"]
