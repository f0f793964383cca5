"""Triton kernels for CUDA and ROCm tensors."""

import triton

# Triton's settings moved into `knobs` in the same release that completed its tuples, which the kernels need.
if not hasattr(triton, "knobs"):
    raise ImportError(f"the kernels need Triton 3.4, which comes with torch 2.8 and later; got {triton.__version__}")

from torchdesc._backends.gpu.shared.runtime import BACKEND
from torchdesc._backends.kernels import import_families

import_families(__name__)

__all__ = ["BACKEND"]
