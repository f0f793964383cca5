"""How much of SIFT's time lies outside the compiled kernels."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
from numba.core.dispatcher import Dispatcher

import torchdesc as td
from benchmarks.common import Options, photographs, print_table, to_tensor, with_backward


@contextlib.contextmanager
def _timing_kernels() -> Iterator[list[float]]:
    """Gives a list that receives the seconds of each call of a kernel. All must be compiled before."""
    seconds: list[float] = []

    def timed(kernel: Dispatcher) -> Any:
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = kernel(*arguments)
            seconds.append(time.perf_counter() - start)
            return result

        return call

    modules = [module for name, module in sys.modules.items() if name.startswith("torchdesc._backends.cpu.")]
    with contextlib.ExitStack() as patches:
        for module in modules:
            for name, value in list(vars(module).items()):
                if isinstance(value, Dispatcher):
                    patches.enter_context(mock.patch.object(module, name, timed(value)))
        yield seconds


def run(options: Options) -> None:
    images, sift = to_tensor(photographs(options, options.repeats)).split(1), td.SIFT()
    jobs = {"`SIFT`": sift, "`SIFT`, with backward": with_backward(lambda image: sift(image).descriptors)}
    threads, rows = torch.get_num_threads(), []
    torch.set_num_threads(1)
    for name, job in jobs.items():
        job(images[0])
        with _timing_kernels() as in_kernels:
            start = time.perf_counter()
            for image in images:
                job(image)
            whole = time.perf_counter() - start
        rows.append([name, f"{1000 * whole / len(images):.1f}", f"{1 - sum(in_kernels) / whole:.0%}"])
    torch.set_num_threads(threads)
    print_table(["Work", "ms on one thread", "Outside the kernels"], rows)
