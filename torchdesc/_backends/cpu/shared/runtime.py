"""Declaring Numba kernels and their helpers.

Two habits in the kernels are for the compiler's sake. A row is sliced before a loop and indexed from zero, and other
indices are cast to ``np.uintp``, because Numba would test any signed index for being negative. And arrays are filled
by loops, which compile much faster than assignments to slices.
"""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from numba.core import event
from numba.core.errors import NumbaError
from numpy.typing import NDArray

from torchdesc._backends.backend import Backend
from torchdesc._backends.cpu.shared.cache import KernelCache
from torchdesc._compat.failures import reraise_callers_exception
from torchdesc._dispatch.compile_notice import NOTICE
from torchdesc._dispatch.sources import source_digest

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


class _WithNumPy(Backend):
    """Values that are not finite pass through NumPy's arithmetic without a warning, as they do through PyTorch's."""

    def call_forward(self, *call: Any) -> list[torch.Tensor]:
        with np.errstate(all="ignore"):
            return super().call_forward(*call)

    def call_backward(self, *call: Any) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            return super().call_backward(*call)


BACKEND = _WithNumPy(
    "numba", devices=("cpu",), dtypes=(torch.float32, torch.float64), unwrap=torch.Tensor.numpy, wrap=torch.from_numpy
)

# A kernel that is passed a literal gets compiled once more, for that value.
ZERO: Any = np.intp(0)
YES: Any = np.bool_(True)
NO: Any = np.bool_(False)

# Callers allocate, so kernels need no reference counting, which would cost an atomic operation for each slice.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _Timing(event.Listener):
    """Numba tells this of every compilation in the process, but not of what it loads from a cache."""

    @staticmethod
    def _is_ours(compilation: Any) -> bool:
        function = getattr(compilation.data["dispatcher"], "py_func", None)
        return str(getattr(function, "__module__", "")).startswith("torchdesc.")

    def on_start(self, compilation: Any) -> None:
        if self._is_ours(compilation):
            NOTICE.begin()

    def on_end(self, compilation: Any) -> None:
        if self._is_ours(compilation):
            NOTICE.end()


event.register("numba:compile", _Timing())


@contextlib.contextmanager
def _collecting_later() -> Iterator[None]:
    """Numba makes so many objects that the garbage collector would search all of PyTorch's again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _remember_failures(dispatcher: Any) -> None:
    """A signature that Numba refuses raises at once from then on, and not after seconds of trying again."""
    failures: dict[Any, Exception] = {}

    def compile_once(signature: Any) -> Any:
        if signature not in failures:
            try:
                with _collecting_later():
                    return type(dispatcher).compile(dispatcher, signature)
            except NumbaError as error:
                reraise_callers_exception(error)
                failures[signature] = error
        raise failures[signature].with_traceback(None)

    dispatcher.compile = compile_once


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and keep its code on disk if any cache folder can be written."""
    compiled: Any = numba.jit(nopython=True, **_OPTIONS)(function)
    _remember_failures(compiled)
    if sources := source_digest():
        compiled._cache = KernelCache(function, sources, BACKEND.cache_faults)
    else:
        BACKEND.cache_faults.add("torchdesc's sources are missing or have changed")
    return compiled


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call. It is inlined, so that their loops vectorise."""
    compiled: Any = numba.jit(nopython=True, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    return compiled


def pasted(function: _Function) -> _Function:
    """Like :func:`helper`, but never compiled on its own. That saves time where a kernel calls long loops once."""
    compiled: Any = numba.jit(nopython=True, inline="always", **_OPTIONS)(function)
    return compiled


@helper
def clear(values: Array) -> None:
    for index in range(len(values)):
        values[index] = 0


def with_divergence_shown(gradient: Array, values: Array) -> Array:
    """The gradient, set to NaN where the values are not finite, as ``showing_divergence`` asks."""
    # A sum is the quickest way to learn that all are finite.
    if not torch.from_numpy(values).sum().isfinite():
        gradient[~np.isfinite(values)] = np.nan
    return gradient
