import pytest
import torch

import torchdesc as td
from tests.common import photo


@pytest.mark.parametrize(
    ("distance", "formula"),
    [
        ("squared_l2", lambda a, b: (a - b) ** 2),
        ("l1", lambda a, b: (a - b).abs()),
        ("chi_square", lambda a, b: (a - b) ** 2 / (a + b)),
        ("log_likelihood", lambda a, b: -b * a.log()),
    ],
)
def test_values_and_reductions(distance, formula):
    images, targets, histogram = torch.rand(3, 1, 16, 16), torch.rand(3, 1, 16, 16), td.LBPHistogram(4, binning="soft")
    expected = formula(histogram(images), histogram(targets)).sum(1)
    for reduction, value in (("none", expected), ("mean", expected.mean()), ("sum", expected.sum())):
        torch.testing.assert_close(td.DescriptorLoss(histogram, distance, reduction)(images, targets), value)


def test_a_dense_loss_ignores_lighting_but_not_a_shift():
    loss, image = td.DescriptorLoss(td.DenseSIFT()), photo("gravel", 40)
    assert loss(0.4 * image + 0.3, image) < 1e-9 and loss(photo("gravel", 40, left=152), image) > 0.05


@pytest.mark.parametrize("distance", ["squared_l2", "l2", "l1", "chi_square", "intersection", "log_likelihood"])
def test_the_gradient_is_finite_where_the_images_are_equal(distance):
    image = photo("camera", 20).requires_grad_()
    assert torch.autograd.grad(td.DescriptorLoss(td.DenseSIFT(), distance)(image, image), image)[0].isfinite().all()


def test_errors():
    with pytest.raises(ValueError, match="descriptors of one shape"):
        td.DescriptorLoss(td.DenseSIFT())(photo("camera", 20), photo("camera", 21))
    with pytest.raises(TypeError, match=r"descriptor must return floats .* got Features"):
        td.DescriptorLoss(td.SIFT(2))(photo("camera", 20), photo("camera", 20))


MAPS = [
    td.DenseSIFT(2, 8, padding="tiles"),
    td.DenseSIFT(2, 3),
    td.LBPLabelMap(4, 2),
    td.LocalVariance(),
    torch.nn.AvgPool2d(4),
]


@pytest.mark.parametrize("descriptor", MAPS)
def test_a_mask_weighs_the_places_that_it_lies_on(descriptor, run):
    images, mask = torch.rand(2, 1, 32, 48), torch.zeros(32, 48)
    targets, mask[:, :24] = torch.rand_like(images), 2
    plain = td.DescriptorLoss(descriptor, reduction="none")(images, targets)
    masked = run(td.DescriptorLoss(descriptor, reduction="none"), images, targets, mask)
    left = int(masked[0, 0].count_nonzero())
    assert abs(left - plain.shape[2] / 2) <= 0.5 and not masked[..., left:].any()
    torch.testing.assert_close(masked[..., :left], 2 * plain[..., :left])
    torch.testing.assert_close(td.DescriptorLoss(descriptor)(images, targets, mask), plain[..., :left].mean())
    assert td.DescriptorLoss(descriptor)(images, targets, 0 * mask) == 0


def test_a_histogram_counts_only_the_masked_pixels_and_other_vectors_are_refused():
    images, mask = torch.rand(2, 1, 32, 48), torch.arange(48).expand(32, 48) < 20
    targets = torch.cat([images[..., :24], torch.rand(2, 1, 32, 24)], -1)
    loss = td.DescriptorLoss(td.LBPHistogram(binning="soft"))
    assert loss(images, targets, mask) < 1e-12 < loss(images, targets)
    with pytest.raises(ValueError, match="mask needs a descriptor that gives a map"):
        td.DescriptorLoss(torch.nn.Flatten())(images, targets, mask)
