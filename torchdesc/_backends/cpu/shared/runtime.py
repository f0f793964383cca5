"""Compiling and caching of the kernels."""

import contextlib
import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numpy.typing import NDArray

from torchdesc._backends.backend import Backend

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

BACKEND = Backend(
    "numba", devices=("cpu",), dtypes=(torch.float32, torch.float64), unwrap=torch.Tensor.numpy, wrap=torch.from_numpy
)

_LINE = 64
# A helper that is passed a literal 0 gets compiled once more, for that value.
ZERO: Any = np.intp(0)

# Callers allocate, so kernels need no reference counting, which would cost an atomic operation for each slice.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@functools.cache
def _checksum_of_sources() -> int:
    package = Path(__file__).parents[3]
    paths = sorted(
        path
        for folder in ("_base", "_patterns", "_primitives", "_backends/cpu")
        for path in (package / folder).rglob("*.py")
    )
    return zlib.crc32(b"".join(path.read_bytes() for path in paths))


class _OptionalCache(FunctionCache):
    """A full disk or a damaged file only costs a compilation."""

    def _index_key(self, *arguments: Any) -> Any:
        # Numba watches only a kernel's own file, and would miss a change to its helpers or constants.
        return super()._index_key(*arguments), _checksum_of_sources()

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own method first imports all of its compiler, which takes longer than everything else here.
        with contextlib.suppress(Exception):
            rtsys.initialize(context)
            return self._load_overload(signature, context)

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and keep its code on disk if any cache folder can be written."""
    compiled: Any = numba.jit(nopython=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _OptionalCache(function)
    return compiled


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call. It is inlined, so that their loops vectorise."""
    compiled: Any = numba.jit(nopython=True, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    return compiled


def aligned_empty(size: int, dtype: Any) -> Array:
    """A flat array that starts on a cache line, so that its vectors do not straddle two."""
    buffer = np.empty(size + _LINE, dtype)
    return buffer[-buffer.ctypes.data % _LINE // buffer.itemsize :][:size]
