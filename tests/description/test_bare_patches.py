import warnings

import numpy as np
import pytest
import scipy.ndimage
import torch
import torch.nn.functional as F

import torchdesc as td
from benchmarks import patches as protocol
from benchmarks import scenes
from tests.common import cosines, photo, picture

KINDS = td.PatchSIFT, td.PatchLIOP, td.PatchLBP
every_kind = pytest.mark.parametrize("kind", KINDS)


def tiles(side, name="gravel"):
    return photo(name)[0, 0].unfold(0, side, 110).unfold(1, side, 110).reshape(-1, 1, side, side)


def smoothed(patches, share):
    sigma = share * patches.shape[-1]
    return torch.from_numpy(scipy.ndimage.gaussian_filter(patches.numpy(), (0, 0, sigma, sigma), mode="nearest"))


@pytest.mark.parametrize("side", [33, 65])
def test_each_is_its_stage_after_a_gaussian(side, run):
    patches = tiles(side)
    expected = {
        td.PatchSIFT: td.SIFTDescriptor(root=True)(smoothed(patches, 0.06)),
        td.PatchLIOP: td.LIOPDescriptor(side, radius=0.1 * side)(smoothed(patches, 0.04)),
        td.PatchLBP: td.LBPHistogram(8, 0.05 * side, grid=4)(smoothed(patches, 0.04)).sqrt() / 4,
    }
    for kind, descriptors in expected.items():
        assert (run(kind(side), patches) - descriptors).norm(dim=1).median() < 0.01


@every_kind
def test_each_channel_has_unit_length_and_another_side_is_refused(kind):
    module = kind()
    lengths = module(torch.rand(2, 5, 3, 32, 32)).unflatten(-1, (3, module.length)).norm(dim=-1)
    torch.testing.assert_close(lengths, torch.ones(2, 5, 3))
    with pytest.raises(ValueError, match="patches must be 32×32, got 65×65; pass patch_size=65"):
        module(tiles(65))
    with pytest.raises(ValueError, match=r"blur must be .* at most 0\.25, got 2"):
        kind(blur=2)


@pytest.mark.parametrize("side", [32, 64, 65])
@pytest.mark.parametrize("turns", [1, 2])
def test_patch_liop_needs_no_orientation_on_any_side(side, turns):
    patches, liop = tiles(side), td.PatchLIOP(side)
    assert cosines(liop(patches), liop(patches.rot90(turns, (2, 3)))).min() > 0.995


def test_the_plain_stage_does_need_one_on_an_even_side():
    patches, liop = tiles(32), td.LIOPDescriptor(32)
    assert cosines(liop(patches), liop(patches.rot90(2, (2, 3)))).mean() < 0.9


def test_cells_of_under_two_pixels_bring_a_warning_that_names_patch_sift():
    with pytest.warns(UserWarning, match=r"8,192 values.*PatchSIFT\(32\)"):
        td.SIFTDescriptor(32)(tiles(32))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        td.SIFTDescriptor(16)(tiles(32))


@pytest.mark.parametrize("make", [td.PatchSIFT, *[lambda kind=kind: kind(binning="soft") for kind in KINDS[1:]]])
def test_descending_on_a_loss_brings_noise_near_a_target(make):
    targets, loss = tiles(32)[:4], td.DescriptorLoss(make())
    patches = torch.rand_like(targets).requires_grad_()
    optimizer, before = torch.optim.Adam([patches], 0.03), loss(patches, targets).item()
    for _ in range(40):
        optimizer.zero_grad()
        loss(patches, targets).backward()
        optimizer.step()
    assert loss(patches, targets) < before / 2


def test_a_hole_that_is_masked_by_support_costs_patch_lbp_nothing():
    targets, mask = tiles(32)[:2], F.pad(torch.zeros(3, 3), (2, 27, 2, 27), value=1)
    blind = td.PatchLBP().least_over_support(mask[None, None])
    assert torch.equal(td.PatchLBP()(targets * mask, blind), td.PatchLBP()(targets, blind)) and blind.any()


def test_the_manual_s_lbp_pipeline_matches_precisely():
    pipeline = td.LocalFeatures(td.GaussianPyramid(), td.DoGDetector(500), td.PatchLBP())
    view, homography = scenes.tilted(picture("astronaut"), 35)
    tally = scenes.on_plane(*map(scenes.extractor(pipeline), (picture("astronaut"), view)), homography)
    assert tally.correct > 150 and tally.precision > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("side", [32, 64, 65])
def test_they_reach_the_manual_s_figures_on_the_oxford_patches(side, data):
    sets = [twins for name in np.ravel(protocol.HALVES) for twins in protocol.twins_of(data / "oxford" / name)]
    for kind, least in zip(KINDS, (84, 80.5, 85)):
        assert protocol.score(protocol.described(kind(side), sets, side)).mean_ap > least
