import pytest
import torch
from torch.testing import assert_close

import torchdesc as td
from tests.common import photo

EXTRACTORS = {
    "SIFT": lambda: td.SIFT(200),
    "DSPSIFT": lambda: td.DSPSIFT(200, blur="auto"),
    "LIOP": lambda: td.LIOP(60, binning="soft"),
    "own": lambda: td.LocalFeatures(td.GaussianPyramid(), td.DoGDetector(60), td.PatchSIFT()),
}


def pair():
    targets = torch.cat([photo(name, 64) for name in ("astronaut", "gravel")])
    return targets + 0.05 * torch.randn_like(targets), targets


def test_it_is_the_mean_squared_distance_at_the_targets_keypoints(run):
    (images, targets), pyramid = pair(), td.GaussianPyramid(nominal_sigma=0)
    found, describe = td.DoGDetector(200)(pyramid(targets)), td.SIFTDescriptor(root=True)
    expected = (describe(found._replace(space=pyramid(images))) - describe(found)).square().sum(-1)
    assert not found.valid.all()
    for reduction, value in (("none", expected), ("sum", expected.sum()), ("mean", expected[found.valid].mean())):
        assert_close(run(td.KeypointLoss(td.SIFT(200), reduction), images, targets), value, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", EXTRACTORS)
def test_descending_on_it_restores_the_features(name):
    (images, targets), loss = pair(), td.KeypointLoss(EXTRACTORS[name]())
    assert loss(targets, targets) == 0
    optimizer, before = torch.optim.Adam([images.requires_grad_()], 0.005), loss(images, targets).item()
    for _ in range(15):
        optimizer.zero_grad()
        loss(images, targets).backward()
        optimizer.step()
    assert loss(images, targets) < before / 2


def test_the_mask_says_where_to_detect():
    (images, targets), mask = pair(), torch.arange(64).expand(64, 64) < 10
    images[..., :50] = targets[..., :50]
    loss = td.KeypointLoss(td.SIFT(200, num_octaves=1))
    assert loss(images, targets, mask) < 1e-8 < 1e-3 < loss(images, targets)


@pytest.mark.parametrize("slots", [8, None])
def test_without_keypoints_it_is_zero_with_a_gradient_but_nan_still_shows(slots, run):
    images, flat, loss = pair()[0].requires_grad_(), torch.full((2, 1, 64, 64), 0.5), td.KeypointLoss(td.SIFT(slots))
    value = run(loss, images, flat)
    assert value == 0 and not torch.autograd.grad(value, images)[0].any()
    for sides in ((images * torch.nan, flat), (images, flat * torch.nan)):
        assert run(loss, *sides).isnan()


def test_colour_bytes_and_a_single_image():
    images, targets = [(255 * side.clamp(0, 1)).byte() for side in pair()]
    loss = td.KeypointLoss(td.SIFT(20), "none")
    assert_close(loss(images[0].expand(3, -1, -1), targets[0]), loss(images / 255, targets / 255)[0])


def test_refusals():
    images, targets = pair()
    with pytest.raises(TypeError, match="use KeypointLoss"):
        td.DescriptorLoss(td.SIFT())(images, targets)
    with pytest.raises(TypeError, match="extractor must be an instance of LocalFeatures"):
        td.KeypointLoss(td.DenseSIFT())
    with pytest.raises(TypeError, match="as_bytes=False"):
        td.KeypointLoss(td.SIFT(as_bytes=True))(images, targets)
    with pytest.raises(ValueError, match="targets must have the images' number and size"):
        td.KeypointLoss(td.SIFT())(images, targets[..., 1:])
