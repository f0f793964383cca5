"""Triton kernels for CUDA and ROCm tensors. Importing a file registers its kernels."""

from torchdesc._backends.gpu import (  # noqa: F401
    binary_patterns,
    dense_histograms,
    dominant_angles,
    liop_histograms,
    neighbours,
    normalization,
    order_patterns,
    orientation_histograms,
    peak_fits,
    peak_maps,
    peaks,
    products,
    pyramid,
    ranks,
    sampling,
    sift_histograms,
    soft_binary_patterns,
    soft_liop_histograms,
)
from torchdesc._backends.gpu.shared.runtime import BACKEND

__all__ = ["BACKEND"]
