"""Threads that go through several dependent steps inside one kernel, without a return to Python between them.

Each thread runs the same loop. In each step it claims jobs until none is left, reports them done, and waits for the
others. It only ever waits for a job that a running thread has claimed, so any number of threads finishes the work,
whenever they start. If it has to wait long, that thread probably lacks a core. This one then leaves the kernel,
sleeps, and enters it again.
"""

import contextlib
import queue
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from torchdesc._backends.cpu.shared.runtime import Array, helper
from torchdesc._dispatch.threads import on_all_threads

# About a tenth of a millisecond, in which a running thread finishes any job.
_MOST_READS = 400_000
_FIRST_SLEEP_SECONDS = 1e-3


class Progress(NamedTuple):
    """For each step, how many of its jobs threads have taken and finished; and whether this thread gave up waiting."""

    claimed: Array
    finished: Array
    gave_up: Array


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


@intrinsic
def atomic_add(typing: Any, counts: Any, index: Any, amount: Any) -> Any:
    """Adds atomically, and gives the count before. Whoever reads the sum also sees what this thread wrote earlier."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", _address(context, builder, signature, arguments), arguments[2], "acq_rel")

    return types.int64(counts, types.intp, types.int64), generate


@intrinsic
def _read(typing: Any, counts: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, arguments), "acquire", 8)

    return types.int64(counts, types.intp), generate


@helper
def next_jobs(progress: Progress, step: int, jobs: int, most: int, done: int) -> tuple[int, int]:
    """Reports ``done`` jobs finished, and gives the range to do next.

    It is empty once the whole step is finished, and in every step once this thread has given up waiting.
    """
    if progress.gave_up[0]:
        return jobs, jobs
    atomic_add(progress.finished, step, done)
    first = atomic_add(progress.claimed, step, most)
    reads = 0
    while first >= jobs and _read(progress.finished, step) < jobs:
        reads += 1
        if reads > _MOST_READS:
            progress.gave_up[0] = True
            break
    return min(first, jobs), min(first + most, jobs)


def as_a_team(work: Callable[[Progress], None], steps: int, cost: int) -> None:
    """Runs ``work`` on as many threads as its whole ``cost`` is worth."""
    claimed, finished = np.zeros((2, steps), np.int64)
    # Each thread that finishes wakes a sleeping one. An `Event` could swallow a signal handler's `RuntimeError`.
    wake_ups: queue.SimpleQueue[None] = queue.SimpleQueue()

    def take_part() -> None:
        seconds = _FIRST_SLEEP_SECONDS
        while True:
            progress = Progress(claimed, finished, gave_up=np.zeros(1, np.bool_))
            work(progress)
            if not progress.gave_up[0]:
                return wake_ups.put(None)
            with contextlib.suppress(queue.Empty):
                wake_ups.get(timeout=seconds)
            seconds *= 2

    on_all_threads(take_part, cost)
