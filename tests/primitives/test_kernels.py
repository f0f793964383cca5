"""Each kernel of each back end against its definition, on the arguments that the modules really pass."""

import functools
import warnings
from unittest import mock

import pytest
import torch

import torchdesc as td
from tests.common import photo, without_ties
from tests.contract.layers import LAYERS, batch
from torchdesc._primitives.choice import load_backend
from torchdesc._primitives.primitive import PRIMITIVES, Primitive, as_tuple


@functools.cache
def recorded_calls(dtype):
    calls, mask = [], torch.rand(67, 67, generator=torch.Generator().manual_seed(0))
    images = without_ties(torch.cat([photo("astronaut", 67), photo("gravel", 67), photo("grass", 67)]).to(dtype))
    unusual = [
        td.SIFT(None, first_octave=0, levels_per_octave=2, spatial_bins=3, orientation_bins=5),
        td.SIFT(20, first_octave=1, peak_threshold=0.005),
        td.SIFTDescriptor(5, 11),
        td.DenseSIFT(5, 3, 2, 6, clip=None, norm_threshold=0.03, root=True),
        td.LIOPDescriptor(67, 5, 3, 4.5, 0.02, False, binning="straight_through"),
        td.LIOPDescriptor(67, 7, patterns="runs2", binning="straight_through"),
        td.LBPHistogram(24, 3, "riu2", binning="straight_through"),
        td.LocalBinaryPattern(32, 4.5, "none"),
    ]
    original = Primitive.__call__

    def record(primitive, *args, **kwargs):
        arguments = dict(zip(primitive.signature.names, args)) | kwargs
        calls.append((primitive.name, primitive.signature.map(torch.Tensor.detach, arguments)))
        return original(primitive, *args, **kwargs)

    with mock.patch.object(Primitive, "__call__", record), warnings.catch_warnings(action="ignore"):
        for make in LAYERS.values():
            make()(batch().to(dtype).requires_grad_())
        for module in unusual:
            module(images.requires_grad_())
        td.SIFT(50)(images, mask > 0.5)
        td.LBPHistogram(binning="straight_through")(images, mask)
    return calls


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-4), (torch.float64, 1e-9)])
@pytest.mark.parametrize("name", sorted(load_backend("numba").kernels))
def test_a_kernel_equals_its_definition_in_value_and_gradient(name, dtype, tolerance):
    primitive, backend = PRIMITIVES[name], load_backend("numba")
    calls = [given for called, given in recorded_calls(dtype) if called == name and backend.serves(primitive, given)]
    assert len(calls) >= 2
    for arguments in calls:
        results = as_tuple(primitive.define(arguments))
        for actual, expected in zip(backend.call_forward(primitive, arguments), results, strict=True):
            assert actual.shape == expected.shape and actual.dtype == expected.dtype
            if expected.is_floating_point():
                assert (actual - expected).norm() <= tolerance * expected.norm()
            else:
                assert torch.equal(actual, expected)
        if backend.kernels[name].backward:
            grads = [torch.randn_like(result) for result in results if result.is_floating_point()]
            actual = backend.call_backward(primitive, grads, arguments)
            for key, expected in primitive.gradients(grads, arguments).items():
                assert (actual[key] - expected).norm() <= 10 * tolerance * expected.norm()
