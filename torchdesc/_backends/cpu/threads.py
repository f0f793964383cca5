"""Running serial kernels, which release the interpreter lock, on PyTorch's number of threads.

PyTorch's OpenMP threads spin for milliseconds after each operation, and would compete with a second set for the
cores. So on Linux the kernels borrow those threads. GNU OpenMP does not survive a fork: a child process, like any
other platform, uses a plain pool instead.
"""

import contextlib
import ctypes
import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

from torchdesc._primitives.choice import IMPORTING_PROCESS

_Result = TypeVar("_Result")

# Less work than this, in roughly one value read and written, is not worth waking a thread for.
_GRAIN = 100_000
_TASKS_PER_THREAD = 4
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _find_openmp() -> Any:
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        function = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    function.argtypes, function.restype = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return function


_openmp = _find_openmp()
_pools: dict[int, ThreadPoolExecutor] = {}


def _on_each_thread(job: Callable[[], None], threads: int) -> None:
    process = os.getpid()
    if _openmp is not None and process == IMPORTING_PROCESS and multiprocessing.parent_process() is None:
        _openmp(_Callback(lambda _: job()), None, threads, 0)
        return
    if process not in _pools:
        _pools[process] = ThreadPoolExecutor(max_workers=256, thread_name_prefix="torchdesc")
    helpers = []
    with contextlib.suppress(RuntimeError):  # No thread starts while the interpreter shuts down.
        for _ in range(threads - 1):
            helpers.append(_pools[process].submit(job))
    job()
    for future in helpers:
        if not future.cancel():
            future.result()


def in_parallel(work: Callable[[int, int], _Result], count: int, cost: int) -> list[_Result]:
    """``work(start, stop)`` over ranges that cover ``count`` items of ``cost`` each."""
    threads = torch.get_num_threads()
    tasks = min(count, count * cost // _GRAIN, threads * _TASKS_PER_THREAD)
    if threads == 1 or tasks <= 1:
        return [work(0, count)]
    tasks -= tasks % threads if tasks > threads else 0
    results: dict[int, _Result] = {}
    errors: list[BaseException] = []
    tickets = iter(range(tasks))

    def drain() -> None:
        try:
            for task in tickets:
                results[task] = work(count * task // tasks, count * (task + 1) // tasks)
        except BaseException as error:  # An exception cannot cross OpenMP's C frames.
            errors.append(error)

    _on_each_thread(drain, threads)
    if errors:
        raise errors[0]
    return [results[task] for task in range(tasks)]
