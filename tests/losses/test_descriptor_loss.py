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


SUPPORTED = {
    "dense": td.DenseSIFT(2, 3, 2, norm_floor=0.01),
    "dense same": td.DenseSIFT(3, 2, 2, padding="same"),
    "dense blurred": td.DenseSIFT(2, 4, 2, magnification=2.5, padding="same"),
    "dense tiles": td.DenseSIFT(2, 8, 2, padding="tiles"),
    "dense large tiles": td.DenseSIFT(3, 4, 3, padding="tiles"),
    "LBP map": td.LBPLabelMap(5, 1.5, "riu2", temperature=1.0),
    "order map": td.OrderPatternMap(3, 2, padding="same", temperature=1.0),
    "variance": td.LocalVariance(4, 2),
    "LBP histogram": td.LBPHistogram((4, 6), (1, 2.5), binning="soft"),
    "order histogram": td.OrderPatternHistogram(4, 2, binning="straight_through", padding="same"),
    "patch SIFT": td.SIFTDescriptor(),
    "LIOP": td.LIOPDescriptor(18, radius=3, binning="soft", temperature=1.0),
    "network": td.PatchNetwork(torch.nn.Flatten(), 18),
}


@pytest.mark.parametrize("name", [name for name in SUPPORTED if "histogram" not in name])
def test_the_support_is_where_the_descriptor_has_a_gradient(name):
    descriptor, image, mask = SUPPORTED[name], torch.rand(1, 1, 18, 18).double(), torch.rand(1, 1, 18, 18).double()
    mixing = torch.rand(descriptor(image).shape[1], dtype=torch.float64)
    slopes = torch.autograd.functional.jacobian(lambda x: (descriptor(x)[0].movedim(0, -1) @ mixing).flatten(), image)
    is_read = slopes.flatten(1).abs() > 1e-13
    if name == "variance":  # It subtracts the centre from its samples, which changes nothing but a NaN.
        is_read |= torch.eye(18 * 18, dtype=torch.bool).view(18, 18, -1)[2:-2, 2:-2].flatten(0, 1)
    expected = torch.where(is_read, mask.flatten(), 1).amin(1)
    found = descriptor.least_over_support(mask).flatten()
    # Likewise the samples' order does not depend on the centre, nor a descriptor on every pixel of its padding.
    is_exact = name not in ("order map", "dense same", "dense blurred", "dense tiles", "dense large tiles")
    assert (found <= expected).all() and (found == expected).float().mean() > (0.999 if is_exact else 0.7)


@pytest.mark.parametrize("name", SUPPORTED)
@pytest.mark.parametrize("filling", [0.0, 7.0, torch.nan])
def test_under_support_a_hidden_pixel_changes_neither_the_loss_nor_a_gradient(name, filling, run):
    loss, mask = td.DescriptorLoss(SUPPORTED[name], mask_by="support"), torch.ones(2, 1, 18, 18)
    mask[0, :, :4, 2:9] = 0

    def outcome(fill):
        sides = [fill(photo("camera", 18, left=left).repeat(2, 1, 1, 1)).requires_grad_() for left in (200, 201)]
        value = run(loss, *sides, mask)
        return value, *torch.autograd.grad(value, sides)

    expected, actual = outcome(lambda side: side), outcome(lambda side: side.masked_fill(mask == 0, filling))
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)
    assert expected[0] > 0 and not actual[1][mask == 0].any()


@pytest.mark.parametrize("name", SUPPORTED)
def test_under_support_the_filling_of_a_hole_does_not_count(name):
    """The loss fills holes with zeros. What it weighs must equal the unfilled descriptors' distance."""
    images, targets, mask = torch.rand(2, 1, 18, 18), torch.rand(2, 1, 18, 18), torch.ones(2, 1, 18, 18)
    mask[0, :, 7:9, :2] = 0
    descriptor = SUPPORTED[name]
    weights = descriptor.least_over_support(mask)
    if "histogram" in name:
        expected = td.DescriptorLoss(descriptor, reduction="none")(images, targets, weights)
    else:
        expected = td.DescriptorLoss(descriptor, reduction="none")(images, targets)
        expected = expected * weights.reshape(expected.shape)
    torch.testing.assert_close(
        td.DescriptorLoss(descriptor, "squared_l2", "none", mask_by="support")(images, targets, mask), expected
    )


def test_by_default_hidden_pixels_still_count_and_an_unknown_support_is_refused():
    target, mask = photo("camera", 64, left=200), torch.ones(64, 64)
    mask[20:44, 20:44] = 0
    dense = td.DenseSIFT(stride=2, norm_floor=0.01)
    assert td.DescriptorLoss(dense)(target * mask, target, mask) > 0.1
    assert td.DescriptorLoss(dense, mask_by="support")(target * mask, target, mask) == 0
    with pytest.raises(ValueError, match=r'mask_by must be "centre" .* with a AvgPool2d'):
        td.DescriptorLoss(torch.nn.AvgPool2d(2), mask_by="support")(target, target, mask)


@pytest.mark.parametrize("descriptor", [*MAPS, td.LBPHistogram(binning="soft"), td.DenseSIFT(1, 9, 1)])
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize(("side", "pixel"), [(0, (15, 20)), (1, (15, 20)), (0, (31, 47))])
def test_a_visible_pixel_that_is_not_finite_makes_the_loss_so(descriptor, reduction, side, pixel):
    loss, sides, mask = (
        td.DescriptorLoss(descriptor, reduction=reduction),
        torch.rand(2, 2, 1, 32, 48),
        torch.zeros(32, 48),
    )
    sides[side, 1, 0, pixel[0], pixel[1]], mask[pixel] = torch.inf if side else torch.nan, 1
    for given in (None, mask):
        value = loss(*sides, given)
        assert not value.isfinite().all() and (reduction != "none" or value[0].isfinite().all())
    if not isinstance(descriptor, (td.LocalVariance, torch.nn.AvgPool2d)):  # These spread NaN by themselves.
        assert loss(*sides, 1 - mask).isfinite().all()


def test_an_unreduced_loss_is_nan_only_where_it_reads_the_bad_pixel():
    images, targets = torch.rand(1, 20, 20), torch.rand(1, 20, 20)
    targets[0, 9, 9] = torch.nan
    losses = td.DescriptorLoss(td.LBPLabelMap(4, padding="same"), reduction="none")(images, targets)
    assert losses.isnan().nonzero().tolist() == [[8, 9], [9, 8], [9, 9], [9, 10], [10, 9]]


@pytest.mark.parametrize("slots", [8, 128, None])
@pytest.mark.parametrize("last", [td.SIFTDescriptor(), td.PatchExtractor(5)])
def test_lists_of_keypoints_are_refused(slots, last):
    loss = td.DescriptorLoss(torch.nn.Sequential(td.GaussianPyramid(), td.DoGDetector(slots), last))
    with pytest.raises(ValueError, match=r"which is a list \(B, K, ...\)"):
        loss(photo("camera", 40), photo("camera", 40))


def test_a_map_along_a_line_still_works_and_warns_only_if_it_could_be_a_list(recwarn):
    images, targets, dense = torch.rand(2, 1, 20, 20), torch.rand(2, 1, 20, 20), td.DenseSIFT()
    flattened = td.DescriptorLoss(torch.nn.Sequential(dense, torch.nn.Flatten(2)))
    torch.testing.assert_close(flattened(images, targets), td.DescriptorLoss(dense)(images, targets))
    assert not recwarn
    with pytest.warns(UserWarning, match="compared along its second axis"):
        td.DescriptorLoss(torch.nn.Flatten(2))(images, targets)
