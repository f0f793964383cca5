"""Numba kernels for CPU tensors. Importing a file registers its kernels, which take and return NumPy arrays."""

from torchdesc._backends.cpu import (  # noqa: F401
    binary_patterns,
    dense_histograms,
    dominant_angles,
    liop_histograms,
    local_maps,
    matches,
    nearest_points,
    neighbours,
    normalization,
    order_patterns,
    orientation_histograms,
    peak_fits,
    peak_maps,
    peak_measures,
    peaks,
    pyramid,
    ranks,
    sampling,
    sift_histograms,
    soft_binary_patterns,
    soft_liop_histograms,
    soft_order_patterns,
    variances,
)
from torchdesc._backends.cpu.shared.runtime import BACKEND

__all__ = ["BACKEND"]
