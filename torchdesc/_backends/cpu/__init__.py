"""Numba kernels for CPU tensors. They take and return NumPy arrays."""

from torchdesc._backends.cpu.shared.runtime import BACKEND
from torchdesc._backends.kernels import import_families

import_families(__name__)

__all__ = ["BACKEND"]
