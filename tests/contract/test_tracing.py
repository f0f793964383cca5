"""``torch.jit.trace`` keeps nothing of its example's content."""

import pytest
import torch

import torchdesc as td
from tests.common import weighted_sum
from tests.contract.layers import DIFFERENTIABLE, LAYERS, assert_same, batch, every_layer, traits
from tests.features import needs_jit_trace

pytestmark = [pytest.mark.slow, needs_jit_trace, pytest.mark.filterwarnings("ignore")]


def traced(layer, example):
    return torch.jit.trace(layer, example, check_trace=False)


@pytest.mark.exhaustive
@every_layer
def test_a_trace_of_a_blank_example_serves_photographs(name, run):
    layer, images = LAYERS[name](), batch().requires_grad_(name in DIFFERENTIABLE)
    with torch.jit.optimized_execution(False):
        results = (
            run(lambda images: traced(layer.to(images.device), images.detach() * 0)(images), images),
            run(layer, images),
        )
    assert_same(*results)
    if name in DIFFERENTIABLE:
        assert_same(*(torch.autograd.grad(weighted_sum(result), images)[0] for result in results), 1e-3)


@pytest.mark.exhaustive
@every_layer
@pytest.mark.parametrize("kernels", [True, False])
def test_a_trace_serves_another_shape_or_raises(name, kernels):
    layer = LAYERS[name]()
    with td.use_kernels(kernels), torch.jit.optimized_execution(False):
        trace = traced(layer, batch())
        assert_same(trace(batch(2, 2)), layer(batch(2, 2)))
        served = []
        for images in (batch(3), batch().repeat(1, 1, 2, 2)[..., :31, :31], batch().reshape(2, 1, 18, 32)):
            try:
                result = trace(images)
            except RuntimeError:
                continue
            assert_same(result, layer(images))
            served.append(images.shape)
    if traits(name).holds_no_size:
        assert len(served) == 3


def test_a_count_that_depends_on_the_data_is_refused():
    with pytest.raises(ValueError, match=r"max_keypoints must be a number under torch\.jit\.trace, got None"):
        traced(td.SIFT(None), batch())
