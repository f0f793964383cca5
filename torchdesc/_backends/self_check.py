"""Holding a kernel to its definition, which runs on the CPU, on a small example."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._backends.kernels import Kernels
from torchdesc._backends.quiet import quietly
from torchdesc._compat.failures import describe
from torchdesc._compat.own_thread import in_own_thread
from torchdesc._dispatch.choice import use_kernels
from torchdesc._dispatch.primitive import PRIMITIVES, Primitive, as_tuple
from torchdesc._dispatch.signature import Arguments
from torchdesc._primitives.shared.examples import Examples

# In float32. The gradient jumps where a direction crosses a bin's centre, so norms are compared and not each value.
TOLERANCES = {"forward": 2e-4, "backward": 2e-3}


class Variant(NamedTuple):
    """What is compiled and checked as one: a pass of a primitive on a device, with some keywords of ``Examples``."""

    primitive: str
    direction: str
    device: torch.device
    settings: tuple[tuple[str, Any], ...]

    def example(self) -> Arguments:
        return Examples(**dict(self.settings)).arguments(self.primitive)


def relative_error(actual: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """The largest over the results. Integers must be equal, and values that are not finite in the same places."""
    errors = [0.0]
    for ours, theirs in zip(actual, expected, strict=True):
        ours = ours.cpu()
        finite = theirs.isfinite()
        if ours.shape != theirs.shape or ours.dtype != theirs.dtype or not torch.equal(ours.isfinite(), finite):
            return math.inf
        if not torch.equal(ours[finite], theirs[finite]):
            difference = (ours.double() - theirs.double())[finite].norm() / theirs.double()[finite].norm()
            errors.append(float(difference) if theirs.is_floating_point() else math.inf)
    return max(errors)


def some_gradients(results: Any) -> list[Tensor]:
    generator = torch.Generator().manual_seed(0)
    floats = [result for result in as_tuple(results) if result.is_floating_point()]
    return [torch.randn(value.shape, generator=generator, dtype=value.dtype).to(value.device) for value in floats]


def measure_error(
    backend: Kernels, primitive: Primitive[..., Any], direction: str, arguments: Arguments, device: torch.device
) -> float:
    """Of the kernel on ``device``, for arguments on the CPU."""
    moved = primitive.signature.map(lambda value: value.to(device), arguments)
    with use_kernels(False), quietly():
        results = as_tuple(primitive.define(arguments))
        if direction == "forward":
            return relative_error(backend.call_forward(primitive, moved), results)
        grads = some_gradients(results)
        expected = primitive.gradients(grads, arguments)
        actual = backend.call_backward(primitive, [grad.to(device) for grad in grads], moved)
    return relative_error([actual[name] for name in expected], list(expected.values()))


def find_fault(backend: Kernels, variant: Variant) -> str | None:
    """A fault that will last: the kernel differs, or cannot be compiled or fitted. Other errors are raised."""

    primitive = PRIMITIVES[variant.primitive]
    direction = variant.direction

    def check() -> str | None:
        try:
            error = measure_error(backend, primitive, direction, variant.example(), variant.device)
        except Exception as failure:
            if not backend.is_lasting(failure):
                raise
            return describe(failure)
        return None if error <= TOLERANCES[direction] else f"it differs from its definition by {error:.2g}"

    return in_own_thread(check)
