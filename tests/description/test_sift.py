import math

import numpy as np
import pytest
import torch

import torchdesc as td
from tests.common import cosines, photo, real_patches, without_ties


def describe(run, image, frames, **settings):
    module = td.SIFTDescriptor(**settings)
    return run(lambda x, frames: module(td.Keypoints.from_frames(td.GaussianPyramid()(x), frames)), image, frames)


def random_frames(count, side, largest=12):
    x, y, scale, turn = torch.rand(4, 1, count)
    return torch.stack([x * (side - 30) + 5, y * (side - 30) + 5, 0.7 * (largest / 0.7) ** scale, 6.28 * turn], -1)


@pytest.mark.parametrize("settings", [{}, {"magnification": 2.0, "window_size": 1.0}, {"magnification": 4.5}])
def test_custom_frames_against_vlfeat(settings, run, vlfeat):
    image, frames = photo("astronaut", 200), random_frames(100, 200, largest=25)
    expected = vlfeat.describe(image[0, 0], frames[0].tolist(), **settings)
    assert cosines(describe(run, image, frames, **settings)[0], expected).min() > 0.999


@pytest.mark.parametrize(("side", "cells", "bins"), [(2, 4, 8), (16, 4, 8), (13, 3, 5), (20, 1, 12)])
def test_patches_against_the_formula(side, cells, bins, run):
    patch = without_ties(photo("gravel", side).double())
    gy, gx = np.gradient(patch[0, 0].numpy())
    position, centres = (np.arange(side) - (side - 1) / 2) * cells / side, np.arange(cells) - (cells - 1) / 2
    spatial = np.maximum(1 - abs(position - centres[:, None]), 0) * np.exp(-(position**2) / (2 * 1.5**2))
    turn = (np.arctan2(gy, gx) * bins / (2 * np.pi) - np.arange(bins)[:, None, None] + bins / 2) % bins - bins / 2
    expected = np.einsum("iy,jx,tyx->ijt", spatial, spatial, np.maximum(1 - abs(turn), 0) * np.hypot(gx, gy)).ravel()
    expected = np.minimum(expected / np.linalg.norm(expected), 0.2)
    result = run(td.SIFTDescriptor(cells, bins, window_size=1.5), patch)[0]
    np.testing.assert_allclose(result, expected / np.linalg.norm(expected), atol=1e-7)


def test_an_affine_frame_undoes_an_affine_warp(run):
    image, warp = photo("astronaut", 201), torch.tensor([[1.25, 0.3], [-0.1, 0.8]])
    grid = torch.nn.functional.affine_grid(torch.cat([warp.inverse(), torch.zeros(2, 1)], 1)[None], image.shape, True)
    warped = torch.nn.functional.grid_sample(image, grid, "bicubic", align_corners=True)
    centres = 40 * torch.rand(1, 30, 2, 1) - 20
    plain = torch.cat([3 * torch.eye(2).expand(1, 30, 2, 2), centres], -1)
    shift = torch.tensor([0, 0, 100])
    expected = describe(run, image, plain + shift)
    assert cosines(describe(run, warped, warp @ plain + shift), expected).median() > 0.98
    similarity = torch.cat([centres[..., 0] + 100, torch.tensor([3.0, 0.0]).expand(1, 30, 2)], -1)
    torch.testing.assert_close(describe(run, image, similarity), expected)


def test_patches_and_frames_agree_and_channels_are_independent(run):
    images, frames = torch.cat([photo("gravel", 120), photo("grass", 120)], 1), random_frames(20, 80, 3)
    frames[..., :2] += 25
    both = describe(run, images, frames)
    torch.testing.assert_close(both[..., 128:], describe(run, images[:, 1:], frames))
    patches = td.PatchExtractor()(td.Keypoints.from_frames(td.GaussianPyramid()(images), frames))
    assert cosines(run(td.SIFTDescriptor(), patches), both).median() > 0.97


def test_clipping_root_and_bytes(run):
    patches = real_patches(20, 30)
    plain = run(td.SIFTDescriptor(), patches)
    unclipped = run(td.SIFTDescriptor(clip=None), patches)
    torch.testing.assert_close(plain, torch.nn.functional.normalize(unclipped.clamp(max=0.2)))
    torch.testing.assert_close(run(td.SIFTDescriptor(root=True), patches), (plain / plain.sum(1, True)).sqrt())
    assert torch.equal(run(td.SIFTDescriptor(as_bytes=True), patches), (512 * plain).clamp(max=255).byte())


@pytest.mark.parametrize(("threshold", "kept"), [(0.009, True), (0.011, False)])
def test_norm_threshold_is_the_average_gradient_norm(threshold, kept, run):
    ramp = 0.01 * torch.arange(100.0).expand(1, 1, 100, 100)
    assert describe(run, ramp, torch.tensor([[[50, 50, 2.5, 1.0]]]), norm_threshold=threshold).any() == kept
    assert run(td.DenseSIFT(norm_threshold=threshold, stride=20), ramp).any() == kept
    assert run(td.SIFTDescriptor(norm_threshold=threshold, window_size=1), ramp).any() == kept


@pytest.mark.parametrize("frame", [[9.2, 8.1, 1.1, 0.7], [[1.3, 0.2, 9.2], [-0.4, 0.9, 8.1]]])
def test_gradcheck_in_the_image_and_the_frames(frame, run):
    inputs = without_ties(photo("gravel", 16).double()), torch.tensor([[frame]], dtype=torch.float64)
    check = [value.requires_grad_() for value in inputs]
    assert run.gradcheck(lambda *x: describe(run, *x, spatial_bins=2, orientation_bins=4), check, eps=1e-7)


def test_gradcheck_on_patches(run):
    patches = without_ties(photo("gravel", 7).double()).requires_grad_()
    assert run.gradcheck(lambda patches: run(td.SIFTDescriptor(2, root=True), patches), patches)


@pytest.mark.parametrize("module", [td.SIFTDescriptor(), td.PatchExtractor(9)])
def test_wild_frames_are_harmless(module, run):
    values = [math.nan, math.inf, -math.inf, 1e30, -9e8, 9e8, 1e4, -70.0, -1.0, 0.0, 1e-30, 2e-6]
    good = torch.tensor([20.0, 25.0, 2.0, 1.0])
    for frame in (good, torch.tensor([2.0, 0.5, 20.0, 0.0, 2.0, 25.0])):
        wild = [frame.index_fill(0, torch.tensor(place), value) for place in range(len(frame)) for value in values]
        frames = torch.stack([frame, *wild]).reshape(1, -1, *((4,) if frame is good else (2, 3))).requires_grad_()
        image = photo("gravel", 48).requires_grad_()

        def described(image, frames):
            return module(td.Keypoints.from_frames(td.GaussianPyramid()(image), frames))

        result = run(described, image, frames)
        assert all(value.isfinite().all() for value in (result, *torch.autograd.grad(result.sum(), [image, frames])))
        assert not result[0, 1:4].any()
        torch.testing.assert_close(result[:, :1], run(described, image, frames[:, :1]))


def test_unused_slots_and_frames_off_the_image_give_zeros(run):
    frames = torch.tensor([[[20, 20, 2, 0], [20, 20, 2, 0], [-500, 20, 2, 0], [20, 47, 2, 0.0]]], requires_grad=True)
    keypoints = td.Keypoints.from_frames(td.GaussianPyramid()(photo("gravel", 48)), frames, torch.arange(4)[None] != 1)
    descriptors = run(td.SIFTDescriptor(), keypoints)
    assert descriptors[0].any(1).tolist() == [True, False, False, True]
    assert torch.autograd.grad(descriptors.sum(), frames)[0][0].any(1).tolist() == [True, False, False, True]


def test_errors():
    space = td.GaussianPyramid()(torch.zeros(2, 1, 9, 9))
    with pytest.raises(ValueError, match=r"frames must have shape \(B, K, 4\) .* got \(2, 5, 3\)"):
        td.Keypoints.from_frames(space, torch.zeros(2, 5, 3))
    with pytest.raises(ValueError, match=r"batch shape \(2,\)"):
        td.Keypoints.from_frames(space, torch.zeros(1, 5, 4))
    with pytest.raises(TypeError, match="put a DoGDetector in front"):
        td.SIFTDescriptor()(space)
    with pytest.raises(ValueError, match="patches must be square"):
        td.SIFTDescriptor()(torch.zeros(1, 1, 9, 10))
