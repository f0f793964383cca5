"""Each kernel against its definition, on the arguments that the modules really pass."""

import functools
import importlib
import pkgutil
from unittest import mock

import pytest
import torch

import torchdesc as td
import torchdesc._primitives
from tests.common import photo, weighted_sum, without_ties
from tests.contract.layers import LAYERS, batch
from torchdesc._primitives.choice import Primitive

PRIMITIVES = {
    value.definition.__name__.lstrip("_"): value
    for module in pkgutil.iter_modules(torchdesc._primitives.__path__, "torchdesc._primitives.")
    for value in vars(importlib.import_module(module.name)).values()
    if isinstance(value, Primitive)
}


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

    def record(primitive, *arguments):
        calls.append((primitive, [value.detach() if torch.is_tensor(value) else value for value in arguments]))
        return primitive.operator(*arguments)

    with mock.patch.object(Primitive, "__call__", record), pytest.warns(match="requires a gradient"):
        for make in LAYERS.values():
            make()(batch().to(dtype).requires_grad_())
        for module in unusual:
            module(images.requires_grad_())
        td.SIFT(50)(images, mask > 0.5)
        td.LBPHistogram(binning="straight_through")(images, mask)
    return calls


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-4), (torch.float64, 1e-9)])
@pytest.mark.parametrize("name", sorted(PRIMITIVES))
def test_a_kernel_equals_its_definition_in_value_and_gradient(name, dtype, tolerance):
    primitive = PRIMITIVES[name]
    calls = [arguments for called, arguments in recorded_calls(dtype) if called is primitive]
    assert len(calls) >= 2
    for arguments in calls:
        inputs = [arguments[position].requires_grad_() for position in primitive.differentiable]
        outcomes = []
        for form in (primitive.operator, primitive.definition):
            result = form(*arguments)
            outcomes.append([result, *(torch.autograd.grad(weighted_sum(result), inputs) if inputs else ())])
        for actual, expected in zip(*outcomes):
            assert actual.shape == expected.shape and actual.dtype == expected.dtype
            if expected.is_floating_point():
                # The gradient jumps where a direction crosses a bin's centre, so a norm is compared, not each value.
                assert (actual - expected).norm() <= tolerance * expected.norm() * (
                    1 if actual is outcomes[0][0] else 10
                )
            else:
                assert torch.equal(actual, expected)
