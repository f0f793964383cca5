"""``torchdesc doctor``: what is installed, and each kernel beside its definition on one device."""

import argparse
import importlib.metadata
import math
import platform
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import torch

from torchdesc._backends import self_check
from torchdesc._backends.backend import AnyPrimitive, Backend
from torchdesc._backends.examples import Examples
from torchdesc._base.version import __version__
from torchdesc._cli.options import present_device
from torchdesc._dispatch import choice
from torchdesc._dispatch.primitive import PRIMITIVES

_PACKAGES = ("torch", "torchvision", "numpy", "numba", "triton", "triton-rocm", "pytorch-triton-rocm")
# The side of the timed image, and the number of keypoints or patches.
_TIMED = {"cpu": (256, 256), "cuda": (512, 1024)}
_TURNS = 3


class _Finding(NamedTuple):
    served_by: str
    error: str = ""
    speed: str = ""
    is_fault: bool = False


def _versions(device: torch.device) -> list[str]:
    lines = [f"torchdesc {__version__}, Python {platform.python_version()}, {platform.platform()}"]
    for name in _PACKAGES:
        lines += [f"{name} {package.version}" for package in importlib.metadata.distributions(name=name)][:1]
    if device.type != "cuda":
        return [*lines, f"{device}: {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"]
    runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    capability = ".".join(map(str, torch.cuda.get_device_capability(device)))
    return [*lines, f"{device}: {torch.cuda.get_device_name(device)}, capability {capability}, {runtime}"]


def _seconds(work: Callable[[], Any], device: torch.device) -> float:
    """The best of a few turns, the first of which may compile."""
    best = math.inf
    for _ in range(_TURNS):
        start = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        best = min(best, time.perf_counter() - start)
    return best


def _speed(backend: Backend, primitive: AnyPrimitive, direction: str, timed: Examples, device: torch.device) -> str:
    arguments = primitive.signature.map(lambda value: value.to(device), timed.arguments(primitive.name))
    with choice.use_kernels(False):
        if direction == "forward":
            ours = _seconds(lambda: backend.call_forward(primitive, arguments), device)
            definition = partial(primitive.define, arguments)
        else:
            grads = self_check.some_gradients(backend.call_forward(primitive, arguments))
            ours = _seconds(lambda: backend.call_backward(primitive, grads, arguments), device)
            definition = partial(primitive.gradients, grads, arguments)
        try:
            theirs = _seconds(definition, device)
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
        return _Finding("definition", "", f"FAILS: {backend.missing_tools() or self_check.describe(failure)}", True)
    return _Finding(backend.name, f"{error:.1e}", speed)


def _report(backend: Backend | None, timed: Examples | None, device: torch.device) -> int:
    """Prints a table, and returns the number of faults."""
    print(f"\n{'Primitive':34}{'Served by':12}{'Error':9}Speed")
    faults = 0
    for name, primitive in sorted(PRIMITIVES.items()):
        for direction in ("forward", "backward") if primitive.differentiable else ("forward",):
            found = _examine(backend, primitive, direction, timed, device)
            print(f"{f'{name} {direction}':34}{found.served_by:12}{found.error:9}{found.speed}".rstrip(), flush=True)
            faults += found.is_fault
    return faults


def run(options: argparse.Namespace) -> int:
    device = present_device(options.device or ("cuda" if torch.cuda.is_available() else "cpu"))
    print(*_versions(device), sep="\n")
    name = choice.BY_DEVICE.get(device.type)
    if name is not None and (obstacle := choice.obstacle(name, device.type)):
        print(f"\nNo kernel can run on {device}: {obstacle}")
        return 1
    if name is None:
        print(f"No kernels serve {device}")
        faults = _report(None, None, device)
    else:
        faults = _report(cast(Backend, choice.load_backend(name)), Examples(*_TIMED[device.type]), device)
    if device.type == "cpu" and choice.obstacle("triton", "cpu") is None:
        faults += _report(cast(Backend, choice.load_backend("triton")), None, device)
    print(f"\n{faults} of the kernels fail or differ from their definitions")
    return 1 if faults else 0
