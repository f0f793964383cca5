import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchdesc as td
from benchmarks.census_and_hog import pasted_census
from tests.common import photo, weighted_sum


def pair(dtype=torch.float64, height=30, width=41):
    """Two batches of two colour images, from 8-bit photographs."""
    crops = [photo(name, height, width, top=top) for top in (0, 1) for name in ("astronaut", "gravel", "camera")]
    images = torch.cat(crops).to(dtype).reshape(2, 3, height, width)
    return images.requires_grad_(), (0.7 * images.detach().flip(0)).requires_grad_()


def formula(images, targets, radius=3):
    by_channel = [pasted_census(*sides, radius) for sides in zip(images.split(1, 1), targets.split(1, 1))]
    return torch.cat(by_channel, 1).mean(1)[:, radius:-radius, radius:-radius]


@pytest.mark.parametrize("radius", [1, 3])
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("mask_by", [None, "centre", "support"])
def test_value_and_gradients_equal_the_formula(radius, reduction, mask_by, run):
    images, targets = pair()
    mask = torch.rand(2, 30, 41, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    if mask_by == "centre":
        mask[:, 5:9, 7:20] = 0
    inputs = images, targets, *([mask.requires_grad_()] if mask_by else [])
    weights = mask[:, radius:-radius, radius:-radius] if mask_by else torch.ones(2, 30 - 2 * radius, 41 - 2 * radius)
    weights = -F.max_pool2d(-mask, 2 * radius + 1, 1) if mask_by == "support" else weights
    weighted = formula(images, targets, radius) * weights
    expected = {"none": F.pad(weighted, (radius,) * 4), "sum": weighted.sum(), "mean": weighted.sum() / weights.sum()}
    actual = run(td.CensusLoss(radius, reduction=reduction, mask_by=mask_by or "centre"), *inputs)
    assert_close(actual, expected[reduction])
    assert_close(*[torch.autograd.grad(weighted_sum(loss[None]), inputs) for loss in (actual, expected[reduction])])


@pytest.mark.simulated_too
def test_float32_on_an_image_of_several_spans(run):
    images, targets = pair(torch.float32, 110, 330)
    actual, expected = run(td.CensusLoss(), images, targets), formula(images.double(), targets.double()).mean()
    assert_close(actual, expected.float())
    for ours, theirs in zip(*[torch.autograd.grad(loss, (images, targets)) for loss in (actual, expected)]):
        assert (ours - theirs).norm() < 1e-4 * theirs.norm()


@pytest.mark.parametrize("mask_by", ["centre", "support"])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize(("place", "poison"), [((0, 0), torch.inf), ((12, 40), torch.nan), ((15, 15), -torch.inf)])
def test_a_bad_pixel_shows_unless_the_mask_hides_it(mask_by, side, place, poison, run):
    sides = [images.detach().float() for images in pair()]
    sides[side][1, 2][place] = poison
    loss, mask = td.CensusLoss(mask_by=mask_by), torch.ones(30, 41)
    assert run(loss, *sides).isnan() and run(loss, *sides, mask).isnan()
    mask[place] = 0
    hidden = run(loss, *[images.requires_grad_() for images in sides], mask)
    (gradient,) = torch.autograd.grad(hidden, sides[side])
    assert hidden.isfinite() and gradient.isnan().sum() == (mask_by == "centre")


@pytest.mark.simulated_too
def test_by_support_a_hidden_pixel_changes_nothing(run):
    mask = torch.ones(30, 41)
    mask[10:14, 20:25] = 0

    def outcome(fill):
        inputs = [images.detach().masked_fill(mask == 0, fill).requires_grad_() for images in pair(torch.float32)]
        loss = run(td.CensusLoss(mask_by="support"), *inputs, mask.requires_grad_())
        return loss, torch.autograd.grad(loss, [*inputs, mask])

    assert_close(outcome(0.3), outcome(torch.nan), rtol=0, atol=0)


@pytest.mark.simulated_too
@pytest.mark.parametrize("scale", [1e20, 1e37])
def test_an_exploded_prediction_is_no_better_than_the_formula_says(scale, run):
    """The squares of these differences overflow float32."""
    images, targets = pair(torch.float32)
    exploded = (scale * images).detach().requires_grad_()
    actual, expected = run(td.CensusLoss(), exploded, targets), formula(exploded.double(), targets.double()).mean()
    assert_close(actual, expected.float())
    assert_close(*[torch.autograd.grad(loss, (exploded, targets)) for loss in (actual, expected)], atol=1e-6, rtol=1e-3)


@pytest.mark.parametrize("loss", [td.CensusLoss(), td.DescriptorLoss(td.DenseSIFT())], ids=["census", "descriptor"])
def test_a_learned_mask_that_hides_everything_gets_no_gradient(loss):
    mask = torch.zeros(30, 41, requires_grad=True)
    assert not torch.autograd.grad(loss(*pair(torch.float32), mask), mask)[0].any()


def test_types_single_images_and_an_empty_mask(run):
    images, targets = [(255 * side.detach()[0]).round().to(torch.uint8) for side in pair()]
    expected = run(td.CensusLoss(), images / 255, targets / 255)
    assert run(td.CensusLoss(), images, targets) == expected
    assert run(td.CensusLoss(), images.double() / 255, targets).dtype == torch.float64
    assert run(td.CensusLoss(reduction="none"), images, targets).shape == (30, 41)
    assert run(td.CensusLoss(), images, targets, torch.zeros(30, 41, dtype=torch.bool)) == 0
    assert run(td.CensusLoss(), images[:, :7, :7], targets[:, :7, :7]) > 0
    with torch.autocast("cpu"):
        assert td.CensusLoss()(images.bfloat16(), targets.bfloat16()).dtype == torch.float32


def test_errors():
    with pytest.raises(
        ValueError, match=r"targets must have the images' shape and device, \(1, 9, 9\).*got \(1, 9, 8\)"
    ):
        td.CensusLoss()(torch.rand(1, 9, 9), torch.rand(1, 9, 8))
    with pytest.raises(ValueError, match="images must be at least 7×7 for radius=3, got 6×9"):
        td.CensusLoss()(torch.rand(1, 6, 9), torch.rand(1, 6, 9))
