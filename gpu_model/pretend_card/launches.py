"""Triton's launches: its real launcher hands each to the stub driver, and then the PTX machine computes it."""

import ctypes
import functools
import threading
from typing import Any

import numpy as np
import triton

from gpu_model.pretend_card.graphs import Recorder

_TRITON_RUN = triton.JITFunction.run
_SCALAR_TYPES = {"u1": "uint8", "i1": "int8", "i32": "int32", "i64": "int64", "fp32": "float32"}
_H100_CAPABILITY = 90
_THREADS_PER_WARP = 32
# The driver keeps only the latest launch.
_launching = threading.RLock()


class _Received(ctypes.Structure):
    """As in ``driver.c``."""

    _fields_ = (
        ("programs", ctypes.c_uint),
        ("threads", ctypes.c_uint),
        ("shared_bytes", ctypes.c_uint),
        ("arguments", ctypes.c_ubyte * 1024),
    )


@functools.cache
def _machine() -> Any:
    """Imported at the first launch, so that a process which wants no torchdesc gets none."""
    from gpu_model.cards import A100
    from gpu_model.machine import Machine

    return Machine(A100._replace(capability=_H100_CAPABILITY), costs=False)


def _as_passed(name: str, value: Any, kind: str) -> bytes:
    if not kind.startswith("*"):
        return np.array(value, _SCALAR_TYPES[kind]).tobytes()
    if value.data_ptr() and not value.is_cuda:
        raise ValueError(f"{name} points to the host's memory")
    return np.uint64(value.data_ptr()).tobytes()


def install(driver: ctypes.CDLL, recorder: Recorder) -> None:
    received = _Received.in_dll(driver, "received")

    def run(function: Any, *values: Any, grid: Any, warmup: bool, **options: Any) -> Any:
        compiled = _TRITON_RUN(function, *values, grid=grid, warmup=True, **options)
        if warmup:
            return compiled
        arguments = dict(zip(function.arg_names, values, strict=True))
        kinds = compiled.src.signature
        passed = [_as_passed(name, arguments[name], kind) for name, kind in kinds.items() if kind != "constexpr"]
        expected = grid[0], _THREADS_PER_WARP * compiled.metadata.num_warps, compiled.metadata.shared
        compute = functools.partial(_machine()._launch, function, compiled, grid, arguments)
        with _launching:
            driver.expect_arguments(len(passed), bytes(map(len, passed)))
            _TRITON_RUN(function, *values, grid=grid, warmup=False, **options)
            geometry = received.programs, received.threads, received.shared_bytes
            if geometry != expected or not bytes(received.arguments).startswith(b"".join(passed)):
                raise RuntimeError(f"the driver got another launch of {function.fn.__name__} than was asked for")
            compute()
            recorder.note_launch(compute)
        return compiled

    triton.JITFunction.run = run
