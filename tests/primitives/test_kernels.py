"""Each kernel of each back end against its definition."""

import contextlib
import functools
import sys
from unittest import mock

import numpy as np
import pytest
import torch

import torchdesc as td
from tests.common import photo
from tests.devices import TRITON_DEVICE, needs_machine, needs_triton, triton_machine
from tests.primitives.calls import calls_by_name
from torchdesc._backends.self_check import relative_error, some_gradients
from torchdesc._dispatch import threads
from torchdesc._dispatch.choice import load_backend
from torchdesc._dispatch.primitive import PRIMITIVES, as_tuple

KERNELS = [
    pytest.param(
        backend, name, dtype, marks=needs_triton if backend == "triton" else (), id=f"{backend}-{name}-{dtype}"
    )
    for backend in ["numba", "triton"][: 1 + bool(TRITON_DEVICE)]
    for name in sorted(load_backend(backend).kernels)
    for dtype in load_backend(backend).dtypes
]


@contextlib.contextmanager
def on_split_ranges():
    """Three threads share even the smallest work, whatever the number that the test's process has."""
    with mock.patch.object(threads, "_GRAIN", 1), mock.patch.object(torch, "get_num_threads", lambda: 3):
        yield


def finite_images(primitive, arguments, values):
    """Gradients may be NaN in an image that holds one, and must be right in the others."""
    data = primitive.first_tensor(arguments)
    clean = data.flatten(1).isfinite().all(1)
    return [value.cpu()[clean] if value.ndim and len(value) == len(data) else value.cpu() for value in values]


@pytest.mark.parametrize(("backend", "name", "dtype"), KERNELS)
def test_a_kernel_equals_its_definition_in_value_and_gradient(backend, name, dtype):
    device, tolerance = TRITON_DEVICE if backend == "triton" else "cpu", 2e-4 if dtype == torch.float32 else 1e-9
    # The second run on the PTX machine has its warps reversed, which shows races, and its approximations two ulps off.
    runs = [contextlib.nullcontext, *[on_split_ranges] * (backend == "numba")]
    if backend == "triton" and device == "cpu":
        runs = [triton_machine, functools.partial(triton_machine, reverse=True, ulps=2)]
    primitive, backend = PRIMITIVES[name], load_backend(backend)
    calls = [call for call in calls_by_name(dtype)[name] if backend.serves(primitive, call[1])]
    assert len(calls) >= 2
    for index, (situation, arguments) in enumerate(calls):
        moved = primitive.signature.map(lambda value: value.to(device), arguments)
        with td.use_kernels(False):
            results = as_tuple(primitive.define(arguments))
            grads = some_gradients(results)
            expected = primitive.gradients(grads, arguments) if backend.kernels[name].backward else {}
        for running in runs:
            with running() as machine:
                actual = backend.call_forward(primitive, moved)
                found = backend.call_backward(primitive, [grad.to(device) for grad in grads], moved) if expected else {}
            assert machine is None or machine.kernels
            assert relative_error(actual, results) <= tolerance, (situation, index)
            for key in expected:
                ours, theirs = finite_images(primitive, arguments, [found[key], expected[key]])
                assert relative_error([ours], [theirs]) <= 10 * tolerance, (situation, index, key)


@pytest.mark.parametrize("flushes", [False, True])
def test_kernels_that_flush_subnormals_leave_the_callers_mode_as_it_was(flushes):
    images = photo("camera", 64)[..., :41, :41].clone().requires_grad_()
    soft = {"binning": "soft"}
    layers = td.LIOPDescriptor(**soft), td.LBPHistogram(**soft), td.LBPLabelMap(), td.OrderPatternMap(4, 1)
    smallest_normal = sys.float_info.min
    for layer in layers:
        layer(images).sum().backward()  # Compiles first, because NumPy complains if it starts up while flushing.
        if not torch.set_flush_denormal(flushes):
            pytest.skip("this processor has no such mode")
        try:
            result = layer(images)
            after_forward = smallest_normal / 2 == 0
            result.sum().backward()
            after_backward = smallest_normal / 2 == 0
        finally:
            torch.set_flush_denormal(False)
        assert after_forward == after_backward == flushes


def test_an_overflowing_gradient_passes_through_without_numpys_complaints():
    images = photo("camera", 64).clone().requires_grad_()
    with np.errstate(all="raise"), td.use_kernels("numba"):
        features = td.SIFT(20)(images)
        (torch.inf * (features.descriptors.sum() + features.frames.sum())).backward()
    assert features.valid.any() and not images.grad.isfinite().all()


@needs_machine
@pytest.mark.parametrize(
    "name", [pytest.param(kernel.values[1], marks=needs_triton) for kernel in KERNELS if kernel.values[0] == "triton"]
)
def test_the_check_at_first_use_runs_the_code_that_the_call_will_run(name):
    primitive, backend = PRIMITIVES[name], load_backend("triton")

    def compiled_for(arguments):
        with triton_machine() as machine:
            results = backend.call_forward(primitive, arguments)
            if backend.kernels[name].backward:
                backend.call_backward(primitive, some_gradients(results), arguments)
        return machine.variants

    for situation, arguments in calls_by_name(torch.float32)[name]:
        if backend.serves(primitive, arguments):
            variant = backend.variant_for(primitive, "forward", arguments)
            assert compiled_for(variant.example()) == compiled_for(arguments), (situation, variant)
