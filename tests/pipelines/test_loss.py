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
