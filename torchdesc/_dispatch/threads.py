"""Running serial kernels, which release the interpreter lock, on PyTorch's number of threads.

PyTorch's OpenMP threads spin for milliseconds after each operation, and would compete with a second set for the
cores. So on Linux the kernels borrow those threads. GNU OpenMP does not survive a fork: a child process, like any
other platform, uses a plain pool instead.
"""

import ctypes
import functools
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

from torchdesc._compat.failures import ignoring_failures
from torchdesc._compat.torch_internals import openmp_library
from torchdesc._dispatch.choice import IMPORTING_PROCESS, present_choice, use_kernels

_Result = TypeVar("_Result")

# Less work than this, in roughly one value read and written, is not worth waking a thread for.
_GRAIN = 100_000
_TASKS_PER_THREAD = 4
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@functools.cache
def _find_openmp() -> Any:
    library = openmp_library()
    if library is None or sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        function = ctypes.CDLL(library).GOMP_parallel
    except (OSError, AttributeError):
        return None
    function.argtypes, function.restype = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return function


_pools: dict[int, ThreadPoolExecutor] = {}


class _Sharing(threading.local):
    """Work that is already shared out is not shared again."""

    is_active = False


_sharing = _Sharing()


def _borrows_threads() -> bool:
    is_first_process = os.getpid() == IMPORTING_PROCESS and multiprocessing.parent_process() is None
    return is_first_process and _find_openmp() is not None


def _on_each_thread(job: Callable[[], None], threads: int) -> None:
    """Raises what any thread's ``job`` raises. The calling thread's comes first, since it may be a signal's."""
    errors: dict[int, BaseException] = {}

    def guarded() -> Iterator[None]:
        # A signal's handler may raise on entering any function, and OpenMP's C frames would drop that exception.
        # A generator that waits inside its `try` is entered without such a gap.
        try:
            yield
            job()
        except BaseException as error:
            errors[threading.get_ident()] = error

    waiting = [guarded() for _ in range(threads)]
    # Each call resumes the next generator. It is made of builtins alone, so no line of Python runs before that.
    resume = functools.partial(next, map(next, iter(waiting.pop, None)))
    try:
        list(map(next, waiting))
        if _borrows_threads():
            _find_openmp()(_Callback(resume), None, threads, 0)
        else:
            _in_pool(resume, threads)
        while waiting:  # Fewer threads came than were asked for.
            resume(None)
    finally:
        # The garbage collector would close them at any later time, and drop what a handler raises meanwhile.
        waiting.clear()
    if errors:
        raise errors.get(threading.get_ident()) or next(iter(errors.values()))


def _in_pool(job: Callable[[None], None], threads: int) -> None:
    process = os.getpid()
    if process not in _pools:
        _pools[process] = ThreadPoolExecutor(max_workers=256, thread_name_prefix="torchdesc")
    helpers = []
    with ignoring_failures():  # No thread starts while the interpreter shuts down.
        for _ in range(threads - 1):
            helpers.append(_pools[process].submit(job, None))
    job(None)
    for future in helpers:
        if not future.cancel():
            future.result()


def _edges(count: int, tasks: int, threads: int) -> list[int]:
    """Where there is enough to share, the later tasks are shorter, so that the threads finish nearly together."""
    if tasks < threads * _TASKS_PER_THREAD or count < tasks**2:
        return [count * task // tasks for task in range(tasks + 1)]
    return [count - count * (tasks - task) ** 2 // tasks**2 for task in range(tasks + 1)]


def in_parallel(work: Callable[[int, int], _Result], count: int, cost: int) -> list[_Result]:
    """``work(start, stop)`` over ranges that cover ``count`` items of ``cost`` each."""
    threads = 1 if _sharing.is_active else torch.get_num_threads()
    tasks = min(count, count * cost // _GRAIN, threads * _TASKS_PER_THREAD)
    if threads == 1 or tasks <= 1:
        return [work(0, count)]
    tasks -= tasks % threads if tasks > threads else 0
    edges = _edges(count, tasks, threads)
    results: dict[int, _Result] = {}
    waiting = list(reversed(range(tasks)))
    lock = threading.Lock()

    def next_task() -> int | None:
        with lock:  # Free-threaded Python has no interpreter lock that would keep two threads from taking the same.
            return waiting.pop() if waiting else None

    def drain() -> None:
        try:
            _sharing.is_active = True
            while (task := next_task()) is not None:
                results[task] = work(edges[task], edges[task + 1])
        finally:
            _sharing.is_active = False
            with lock:  # After an exception, the other threads need not finish the work.
                waiting.clear()

    _on_each_thread(drain, threads)
    return [results[task] for task in range(tasks)]


def on_all_threads(job: Callable[[], None], cost: int) -> None:
    """The same job on each thread that work of this whole ``cost`` is worth. The job shares the work out by itself."""
    threads = torch.get_num_threads()
    in_parallel(lambda *_: job(), threads, cost // threads)


def side_by_side(jobs: Sequence[Callable[[], _Result]]) -> list[_Result]:
    """Each job on one thread, without gradients. Those left over after the last full round get all threads in turn.

    Within OpenMP's own threads, PyTorch's operations run serially. In a plain pool each would start a whole team, so
    there all jobs take turns.
    """
    kernels = present_choice()
    is_inference = torch.is_inference_mode_enabled()

    def work(first: int, stop: int) -> list[_Result]:
        with torch.inference_mode(is_inference), torch.no_grad(), use_kernels(kernels):
            return [job() for job in jobs[first:stop]]

    shared = len(jobs) - len(jobs) % torch.get_num_threads() if _borrows_threads() else 0
    return [result for results in [*in_parallel(work, shared, _GRAIN), work(shared, len(jobs))] for result in results]
