"""Compiling, caching and threading of the kernels.

Kernels are serial and release the interpreter lock; threads come from the pool here. Numba's own ``parallel=True``
would use GNU OpenMP, which aborts forked ``DataLoader`` workers.
"""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import torch
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")

# Less work than this, in roughly one value read and written, is not worth waking a thread for.
_GRAIN = 100_000
_TASKS_PER_THREAD = 4

# Callers allocate, so kernels need no reference counting, which would cost an atomic operation for each slice.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _OptionalCache(FunctionCache):
    """A full disk or a damaged file only costs a compilation."""

    def load_overload(self, *arguments: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(*arguments)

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


def _start_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max_workers=256, thread_name_prefix="torchdesc")


_pool: ThreadPoolExecutor
_start_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_pool)


def in_parallel(work: Callable[[int, int], _Result], count: int, cost: int) -> list[_Result]:
    """``work(start, stop)`` over ranges that cover ``count`` items of ``cost`` each, on PyTorch's number of threads."""
    threads = torch.get_num_threads()
    tasks = min(count, count * cost // _GRAIN, threads * _TASKS_PER_THREAD)
    if threads == 1 or tasks <= 1:
        return [work(0, count)]
    results: list[Any] = [None] * tasks
    tickets = iter(range(tasks))

    def drain() -> None:
        for task in tickets:
            results[task] = work(count * task // tasks, count * (task + 1) // tasks)

    helpers = []
    with contextlib.suppress(RuntimeError):  # No thread starts while the interpreter shuts down.
        for _ in range(min(threads, tasks) - 1):
            helpers.append(_pool.submit(drain))
    drain()
    for future in helpers:
        if not future.cancel():
            future.result()
    return results
