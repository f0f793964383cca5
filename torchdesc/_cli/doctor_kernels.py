"""Each kernel beside its definition, for ``torchdesc doctor``."""

from functools import partial
from typing import NamedTuple

import torch

from torchdesc._backends import self_check
from torchdesc._backends.backend import AnyPrimitive, Backend
from torchdesc._cli.doctor_timing import best_time
from torchdesc._compat.failures import describe
from torchdesc._dispatch import choice
from torchdesc._dispatch.primitive import PRIMITIVES
from torchdesc._primitives.shared.examples import Examples


class _Finding(NamedTuple):
    served_by: str
    error: str = ""
    speed: str = ""
    is_fault: bool = False


def _speed(backend: Backend, primitive: AnyPrimitive, direction: str, timed: Examples, device: torch.device) -> str:
    arguments = primitive.signature.map(lambda value: value.to(device), timed.arguments(primitive.name))
    with choice.use_kernels(False):
        if direction == "forward":
            ours = best_time(lambda: backend.call_forward(primitive, arguments), device).total
            definition = partial(primitive.define, arguments)
        else:
            grads = self_check.some_gradients(backend.call_forward(primitive, arguments))
            ours = best_time(lambda: backend.call_backward(primitive, grads, arguments), device).total
            definition = partial(primitive.gradients, grads, arguments)
        try:
            theirs = best_time(definition, device).total
        except (MemoryError, torch.OutOfMemoryError):  # The definition needs far more than the kernel does.
            return f"{1000 * ours:.2f} ms; the definition runs out of memory"
    return f"{1000 * ours:.2f} ms, {theirs / ours:.1f}x the definition's speed"


def _examine(
    backend: Backend | None, primitive: AnyPrimitive, direction: str, timed: Examples | None, device: torch.device
) -> _Finding:
    kernel = None if backend is None else backend.kernels.get(primitive.name)
    if backend is None or kernel is None or (direction == "backward" and kernel.backward is None):
        return _Finding("definition")
    try:
        error = self_check.measure_error(backend, primitive, direction, Examples().arguments(primitive.name), device)
        if not error <= self_check.TOLERANCES[direction]:
            return _Finding("definition" if backend.checks_itself else backend.name, f"{error:.1e}", "DIFFERS", True)
        speed = "interpreted" if timed is None else _speed(backend, primitive, direction, timed, device)
    except Exception as failure:  # The report goes on, whatever a compiler or a driver raises.
        return _Finding("definition", "", f"FAILS: {backend.missing_tools() or describe(failure)}", True)
    return _Finding(backend.name, f"{error:.1e}", speed)


def report_kernels(backend: Backend | None, timed: Examples | None, device: torch.device) -> int:
    """Prints a table, and returns the number of faults."""
    print(f"\n{'Primitive':34}{'Served by':12}{'Error':9}Speed")
    faults = 0
    for name, primitive in sorted(PRIMITIVES.items()):
        for direction in ("forward", "backward") if primitive.differentiable else ("forward",):
            found = _examine(backend, primitive, direction, timed, device)
            print(f"{f'{name} {direction}':34}{found.served_by:12}{found.error:9}{found.speed}".rstrip(), flush=True)
            faults += found.is_fault
    return faults
