"""A context in which Triton's launches run on the CPU.

    with Machine() as machine, td.use_kernels("triton"):
        result = layer(images)  # CPU tensors
    print(kernel_table(machine.launches, machine.card))

Triton's own launcher specialises and compiles each kernel. ``executor.cpp`` executes the PTX in warps of 32 lanes, with
the tensors as global memory. It raises at an unknown instruction, and at an address that is misaligned or outside the
arguments' storage. Shared memory starts as NaN. Blocks run in turn, and so do a block's warps between barriers: a
result that changes with ``reverse=True``, beyond the rounding of atomic sums, has a race.
"""

import collections
import contextlib
import ctypes
import itertools
import math
import re
import threading
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from gpu_model.cards import A100, Card
from gpu_model.costs import Launch
from gpu_model.executor import COUNTS, TOTALS, Job, executor
from gpu_model.program import Program, by_line
from torchdesc._backends.gpu import BACKEND

# Taken before any machine replaces it, so that one machine can stand inside another.
_COMPILE = triton.JITFunction.run
# Triton 3.4 keeps its driver in a plain attribute, and later releases behind a property.
_ACTIVE_DRIVER = "_active" if hasattr(triton.runtime.driver, "_active") else "active"


class KernelFault(RuntimeError):
    """A kernel did what a GPU would refuse, or hang on."""


def _torchdesc_on_cpu() -> Any:
    """All that this file knows of torchdesc: its Triton back end must admit CPU tensors."""
    return mock.patch.multiple(BACKEND, devices=("cuda", "cpu"))


class Machine:
    """Within this block, Triton launches run here. Those of other threads, such as self-checks, are not recorded.

    Args:
        card: what to compile for and to model.
        reverse: run blocks and warps from last to first.
        ulps: the most by which approximate instructions stray from the nearest float.
        costs: whether to record each launch with its costs in ``launches``. Its name always goes into ``kernels``,
            and the hash of its code into ``variants``.
    """

    _programs: dict[str, Program] = {}  # noqa: RUF012

    def __init__(self, card: Card = A100, *, reverse: bool = False, ulps: int = 0, costs: bool = True) -> None:
        self.card, self.reverse, self.ulps = card, reverse, ulps
        self.costs = costs
        self.launches: list[Launch] = []
        self.kernels: list[str] = []
        self.variants: set[str] = set()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> "Machine":
        if triton.knobs.runtime.interpret:
            raise RuntimeError("the machine runs compiled kernels: unset TRITON_INTERPRET")
        target, compile_kernel = GPUTarget("cuda", self.card.capability, 32), _COMPILE
        driver = SimpleNamespace(
            get_current_target=lambda: target, get_current_device=lambda: target, get_current_stream=lambda _: 0
        )

        def run(function: Any, *args: Any, grid: Any, warmup: bool, **kwargs: Any) -> Any:
            compiled = compile_kernel(function, *args, grid=grid, warmup=True, **kwargs)
            if not warmup:
                bound = function.signature.bind(*args, **{k: v for k, v in kwargs.items() if k in function.arg_names})
                bound.apply_defaults()
                self._launch(function, compiled, grid(bound.arguments) if callable(grid) else grid, bound.arguments)
            return compiled

        with contextlib.ExitStack() as stack:
            stack.enter_context(_torchdesc_on_cpu())
            stack.enter_context(mock.patch.object(triton.runtime.driver, _ACTIVE_DRIVER, driver))
            stack.enter_context(mock.patch.object(triton.JITFunction, "run", run))
            self._thread, self._patches = threading.current_thread(), stack.pop_all()
        return self

    def __exit__(self, *_: Any) -> None:
        self._patches.close()

    def _launch(self, function: Any, compiled: Any, grid: Sequence[int], arguments: dict[str, Any]) -> None:
        if compiled.hash not in self._programs:
            name = f"{Path(function.fn.__code__.co_filename).stem}.{function.fn.__name__}"
            self._programs[compiled.hash] = Program(name, compiled)
        program, grid, kinds = self._programs[compiled.hash], (*grid, 1, 1)[:3], compiled.src.signature
        if not math.prod(grid):
            return
        is_recorded = threading.current_thread() is self._thread
        if is_recorded and self.costs:
            program.weigh()
        given = [(value, kinds[name]) for name, value in arguments.items() if kinds[name] != "constexpr"]
        literals, row = np.array(program.literals, np.uint32), program.rows["%nctaid.x"]
        literals[row : row + 3] = grid
        for (name, _), bits in zip(program.parameters, itertools.starmap(_argument_bits, given)):
            literals[program.rows[name] : program.rows[name] + 2] = bits & 0xFFFFFFFF, bits >> 32 & 0xFFFFFFFF
        storages = [value.untyped_storage() for value, _ in given if torch.is_tensor(value)]
        buffers = np.array(sorted({(storage.data_ptr(), storage.nbytes()) for storage in storages}), np.uint64)
        counts, metadata = np.zeros((len(program.code), len(COUNTS)), np.int64), program.metadata
        job = Job(
            *(array.ctypes.data for array in (program.code, literals, buffers, counts)),
            *(len(literals), program.row_count + 1, len(buffers), *grid, metadata.num_warps, metadata.shared),
            *(self.reverse, self.ulps, self.card.miss_clocks),
        )
        if not executor().run(ctypes.byref(job)):
            statement = program.statements[job.failed_at]
            raise KernelFault(f"{program.name}: {job.failure.decode()}, by {statement.opcode} at {statement.origin}")
        if is_recorded:
            self.kernels.append(program.name)
            self.variants.add(compiled.hash)
        if is_recorded and self.costs:
            lines = dict(by_line(program, counts))
            totals = sum(lines.values(), collections.Counter({name: getattr(job, name) for name in TOTALS}))
            constants = {name: value for name, value in arguments.items() if kinds[name] == "constexpr"}
            sizes = math.prod(grid), metadata.num_warps, program.registers, program.spilled, metadata.shared
            self.launches.append(Launch(program.name, constants, *sizes, totals, lines))

    def seconds(self) -> float:
        """Of the Triton launches alone."""
        return sum(launch.seconds(self.card) for launch in self.launches)


def _argument_bits(value: Any, kind: Any) -> int:
    if not re.fullmatch(r"\*\w+|[iu]\d+|fp32", str(kind)):
        raise NotImplementedError(f"an argument has the type {kind}")
    return value.data_ptr() if kind[0] == "*" else int(np.float32(value).view(np.uint32) if kind == "fp32" else value)
