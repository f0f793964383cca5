"""A trunk that gives NaN shows in the gradients, although the descriptors stay finite."""

import pytest
import torch
from torch import nn

import torchdesc as td
from tests.common import weighted_sum
from tests.contract.layers import LAYERS, batch, every_differentiable_layer, with_centres

POISONS = pytest.mark.parametrize("poison", [torch.nan, -torch.inf])


def spoilt(poison):
    images = batch()
    images[1, 0, 11, 12] = poison
    return images.requires_grad_()


@every_differentiable_layer
@POISONS
def test_the_gradient_at_a_bad_pixel_is_not_finite(name, poison, run):
    images = spoilt(poison)
    (gradient,) = torch.autograd.grad(weighted_sum(run(LAYERS[name](), images)), images)
    assert gradient[1, 0, 11, 12].isnan() and gradient[0].isfinite().all()


@pytest.mark.parametrize(
    "name", ["LBPHistogram-u2-soft", "LBPLabelMap-soft", "OrderPatternHistogram-soft", "SIFTDescriptor-patches"]
)
@pytest.mark.simulated_too
def test_kernels_that_mark_pixels_themselves_also_mark_one_that_no_pattern_reads(name, run):
    images = batch()
    images[1, 0, 0, 0] = torch.inf
    (gradient,) = torch.autograd.grad(weighted_sum(run(LAYERS[name](), images.requires_grad_())), images)
    assert gradient[1, 0, 0, 0].isnan() and gradient[0].isfinite().all()


@pytest.mark.parametrize("name", ["DenseSIFT", "SIFT", "LIOPDescriptor-soft", "LBPHistogram-u2-straight_through"])
@pytest.mark.parametrize("how", ["torch.func", pytest.param("compiled", marks=pytest.mark.slow)])
def test_transformed_and_compiled_layers_keep_the_values_and_show_it_too(name, how):
    layer, images = LAYERS[name](), spoilt(torch.inf)
    if how == "compiled":
        result = torch.compile(layer, fullgraph=True, backend="aot_eager")(images)
        (gradient,) = torch.autograd.grad(result.sum(), images)
    else:
        result, pull_back = torch.func.vjp(layer, images)
        (gradient,) = pull_back(torch.ones_like(result))
    torch.testing.assert_close(result, layer(images), atol=1e-3, rtol=0)
    assert gradient[1, 0, 11, 12].isnan() and gradient[0].isfinite().all()


@pytest.mark.parametrize("binning", ["soft", "straight_through"])
def test_encoders_and_matchers_show_a_bad_descriptor(binning):
    descriptors = torch.rand(1, 9, 4)
    descriptors[0, 2, 1] = torch.nan
    encoder = with_centres(td.VLAD(3, 4, binning))
    for result in (encoder(descriptors.requires_grad_()), td.match(descriptors, torch.rand(7, 4), None).distances):
        (gradient,) = torch.autograd.grad(weighted_sum(result), descriptors)
        assert result.isfinite().all() and torch.equal(gradient.isnan(), descriptors.isnan())


def test_a_grad_scaler_backs_off_behind_a_diverged_trunk():
    model = nn.Sequential(nn.Conv2d(1, 4, 3), td.LBPHistogram(binning="soft"), nn.Linear(236, 3))
    nn.init.constant_(model[0].weight, torch.nan)
    scaler, optimizer = torch.amp.GradScaler("cpu", init_scale=8.0), torch.optim.SGD(model.parameters(), 0.1)
    scaler.scale(model(batch()).sum()).backward()
    scaler.step(optimizer)
    scaler.update()
    assert scaler.get_scale() == 4


def test_the_input_may_be_changed_in_place_where_nothing_else_needs_it():
    images = batch().requires_grad_()
    copied = images * 1
    with td.use_kernels(False):
        result = td.DenseSIFT()(copied)
    copied.add_(1)
    assert torch.autograd.grad(weighted_sum(result), images)[0].any()
