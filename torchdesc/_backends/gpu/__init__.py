"""Triton kernels for CUDA and ROCm tensors. Importing a file registers its kernels."""

import triton

# Triton's settings moved into `knobs` in the same release that completed its tuples, which the kernels need.
if not hasattr(triton, "knobs"):
    raise ImportError(f"the kernels need Triton 3.4, which comes with torch 2.8 and later; got {triton.__version__}")

from torchdesc._backends.gpu import (  # noqa: F401
    binary_patterns,
    cell_grids,
    dense_histograms,
    dominant_angles,
    duplicates,
    liop_histograms,
    local_maps,
    matches,
    nearest_points,
    neighbours,
    normalization,
    order_patterns,
    orientation_histograms,
    peak_fits,
    peak_frames,
    peak_maps,
    peak_measures,
    peaks,
    products,
    pyramid,
    ranks,
    sampling,
    sift_histograms,
    soft_binary_patterns,
    soft_liop_histograms,
    soft_order_patterns,
    variances,
)
from torchdesc._backends.gpu.shared.runtime import BACKEND

__all__ = ["BACKEND"]
