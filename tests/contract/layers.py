"""Every public module in every binning mode, as a layer from images to one tensor."""

from typing import NamedTuple

import pytest
import torch
from torch import nn

import torchdesc as td
from tests.common import photo, without_ties

SIDE = 24


class Layer(nn.Module):
    def __init__(self, read, *stages):
        super().__init__()
        self.read, self.stages = read, nn.ModuleList(stages)

    def forward(self, images):
        return self.read(images, *self.stages)


def _space(images, pyramid):
    space = pyramid(images)
    return space.data.to(space.dtype)


def _keypoints(images, pyramid, detector):
    keypoints = detector(pyramid(images))
    return torch.cat([keypoints.frames, keypoints.scores[..., None]], -1).to(keypoints.space.dtype)


def _maps(images, pyramid, keypoint_map):
    return torch.cat([octave.flatten(-3) for octave in keypoint_map(pyramid(images))], -1)


def _custom_frames(images, pyramid, descriptor):
    space = pyramid(images)
    frames = torch.linspace(0.5, 1.5, 12, dtype=torch.float32, device=images.device).reshape(2, 2, 3).square()
    frames = torch.cat([frames[..., :2] * frames[..., :2].flip(-2), 6 * frames[..., 2:]], -1)
    frames = frames + torch.eye(2, 3, dtype=torch.float32, device=images.device)
    return descriptor(td.Keypoints.from_frames(space, frames.expand(*images.shape[:-3], 2, 2, 3)))


def _own_points(images, pyramid, *stages):
    space = pyramid(images)
    frames = torch.linspace(0, 1, 8, dtype=torch.float32, device=images.device).reshape(2, 4)
    frames = torch.cat([7.3 + 9 * frames[:, :2], 1.3 + frames[:, 2:]], -1)
    keypoints = td.Keypoints.from_frames(space, frames.expand(*images.shape[:-3], 2, 4))
    for stage in stages:
        keypoints = stage(keypoints)
    return keypoints.frames.to(keypoints.space.dtype)


def _features(images, pipeline):
    features = pipeline(images)
    frames = features.frames.flatten(features.valid.ndim)
    return torch.cat([features.descriptors, frames / SIDE, features.scores[..., None]], -1)


def _loss(images, loss):
    return loss(images, images.swapaxes(-1, -2))


def _matches(images, dense, matcher):
    first, second = (dense(side).flatten(-2).transpose(-1, -2) for side in (images, images.swapaxes(-1, -2)))
    return matcher(first, second).distances


def _guided_matches(images, dense, matcher):
    """Dense descriptors with the frames of their grid, against a disturbed copy."""
    described = dense(images)
    maps = described, described + described.square()
    axes = [torch.arange(side, dtype=torch.float32, device=images.device) for side in maps[0].shape[-2:]]
    y, x = (axis.flatten() for axis in torch.meshgrid(*axes, indexing="ij"))
    frames = torch.stack([x, y, torch.ones_like(x), torch.zeros_like(x)], -1).expand(*images.shape[:-3], -1, -1)
    scores = frames[..., 2]
    sides = (td.Features(frames, scores, scores > 0, own.flatten(-2).transpose(-1, -2)) for own in maps)
    return matcher(*sides).distances


def _encoded(images, dense, encoder):
    return encoder(dense(images).flatten(-2).transpose(-1, -2))


def with_centres(encoder):
    """Seeded centres of about the size of a descriptor's values."""
    values = torch.rand(
        encoder.centres.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu"
    )
    encoder.centres.data.copy_(values * 1.5 / encoder.length**0.5)
    return encoder


def fitted(whitening):
    return whitening.fit(torch.rand(99, whitening.length, generator=torch.Generator().manual_seed(0)) ** 3 / 2)


def _encoder(kind, **binning):
    return Layer(_encoded, td.DenseSIFT(4, 8, 2, 3, padding="tiles"), with_centres(kind(3, 12, **binning)))


def _pyramid():
    return td.GaussianPyramid(num_octaves=2, levels_per_octave=2, base_sigma=1.2)


def _pipeline(kind, **settings):
    return Layer(_features, kind(4, num_octaves=2, levels_per_octave=2, base_sigma=1.2, **settings))


SMOOTH = {
    "GaussianPyramid": lambda: Layer(_space, _pyramid()),
    "DoGDetector": lambda: Layer(_keypoints, _pyramid(), td.DoGDetector(4)),
    "PatchExtractor": lambda: nn.Sequential(_pyramid(), td.DoGDetector(4), td.PatchExtractor(9)),
    "SIFTDescriptor-frames": lambda: Layer(_custom_frames, _pyramid(), td.SIFTDescriptor()),
    "SIFTDescriptor-patches": td.SIFTDescriptor,
    "DenseSIFT": lambda: td.DenseSIFT(3, stride=2),
    "SIFT": lambda: _pipeline(td.SIFT),
    "DSPSIFT": lambda: _pipeline(td.DSPSIFT, blur=0.5, domain_sizes=(0.7, 1.3), spread=True),
    "DSPSIFT-affine": lambda: _pipeline(td.DSPSIFT, affine=True, domain_sizes=(0.7, 1.3), spatial_bins=2),
    "OrientationEstimator": lambda: Layer(_own_points, _pyramid(), td.OrientationEstimator(2)),
    "AffineShape": lambda: Layer(_own_points, _pyramid(), td.AffineShape(2), td.OrientationEstimator()),
    "LocalFeatures": lambda: Layer(
        _features, td.LocalFeatures(_pyramid(), td.DoGDetector(4), td.LBPHistogram(4, binning="soft"))
    ),
    "DescriptorLoss": lambda: Layer(
        _loss, td.DescriptorLoss(td.DenseSIFT(3, stride=3, padding="same"), reduction="none")
    ),
    "CensusLoss": lambda: Layer(_loss, td.CensusLoss(2, 0.05, "none")),
    "PatchNetwork": lambda: td.PatchNetwork(nn.Sequential(nn.Tanh(), nn.Flatten()), SIDE),
    "VLAD": lambda: _encoder(td.VLAD, binning="soft", temperature=0.2),
    "Whitening": lambda: Layer(_encoded, td.DenseSIFT(4, 8, 2, 3, padding="tiles"), fitted(td.Whitening(8, 12))),
    "PatchSIFT": lambda: td.PatchSIFT(SIDE),
    "KeypointLoss": lambda: Layer(_loss, td.KeypointLoss(_pipeline(td.SIFT).stages[0], "none")),
    "LocalVariance": lambda: td.LocalVariance(6, 1.5, "same"),
    "Matcher": lambda: Layer(_matches, td.DenseSIFT(2, stride=4), td.Matcher(ratio=0.99)),
    "GuidedMatcher": lambda: Layer(_guided_matches, td.DenseSIFT(2, stride=4), td.GuidedMatcher()),
}
BINNED = {
    "LIOPDescriptor": lambda **binning: td.LIOPDescriptor(SIDE, radius=3, **binning),
    "LBPHistogram-u2": lambda **binning: td.LBPHistogram(grid=(2, 3), **binning),
    "LBPHistogram-ri": lambda **binning: td.LBPHistogram(6, 1.5, "ri", "same", normalize="l2", **binning),
    "LBPHistogram-fourier": lambda **binning: td.LBPHistogram((4, 6), (1, 2), fourier=True, **binning),
    "LBPLabelMap": lambda **binning: td.LBPLabelMap(mapping="riu2", **binning),
    "OrderPatternHistogram": lambda **binning: td.OrderPatternHistogram(
        4, 2.5, grid=(1, 2), normalize="pixels", ties="drop", **binning
    ),
    "OrderPatternMap": lambda **binning: td.OrderPatternMap(4, 1.5, "runs2", True, **binning),
    "DoGKeypointMap": lambda **binning: Layer(_maps, _pyramid(), td.DoGKeypointMap(**binning)),
    "HOG": lambda **binning: td.HOG(6, 5, 2, **binning),
    "PatchLIOP": lambda **binning: td.PatchLIOP(SIDE, **binning),
    "PatchLBP": lambda **binning: td.PatchLBP(SIDE, grid=2, **binning),
    "BagOfWords": lambda **binning: _encoder(td.BagOfWords, **binning),
    "LIOP": lambda **binning: _pipeline(td.LIOP, patch_size=15, radius=3, patch_radius=3, **binning),
}
_MODES = {
    "hard": {"binning": "hard"},
    "soft": {"binning": "soft", "learn_temperature": True},
    "straight_through": {"binning": "straight_through"},
}
LABELS = {"LocalBinaryPattern": td.LocalBinaryPattern, "OrderPattern": lambda: td.OrderPattern(5, 2, ties="drop")}
LAYERS = {
    **SMOOTH,
    **LABELS,
    **{
        f"{name}-{mode}": lambda make=make, settings=settings: make(**settings)
        for name, make in BINNED.items()
        for mode, settings in _MODES.items()
    },
}
DIFFERENTIABLE = [name for name in LAYERS if name not in LABELS and not name.endswith("-hard")]


class Traits(NamedTuple):
    """How a layer differs from the usual one, where a test must know."""

    unit_power: int | None = 0  # The power of the image's unit that its result has; None if it follows no such rule.
    ends_in_scores: bool = False  # Only its last values, the keypoints' scores, have the image's unit.
    is_dense: bool = False  # One compiled graph serves images of any size.
    needs_squares: bool = False  # It compares an image with its transpose.
    is_linear: bool = False
    holds_no_size: bool = False  # A trace of it serves any size.
    fitted_state: tuple[str, ...] = ()
    half_tolerance: float = 0.008  # A matcher is handed descriptors that are already rounded.
    transforms_bins: bool = False  # A step after the binning sees the hard values.
    votes_on_patches: bool = False  # A sampled patch's last bits can move a hard vote.


_TRAITS = {
    "GaussianPyramid": Traits(unit_power=1, is_linear=True),
    "PatchExtractor": Traits(unit_power=1),
    "LocalVariance": Traits(unit_power=2, is_dense=True),
    "LocalFeatures": Traits(unit_power=None),
    "PatchNetwork": Traits(unit_power=None),
    "PatchLIOP": Traits(votes_on_patches=True),
    "PatchLBP": Traits(transforms_bins=True),
    "KeypointLoss": Traits(needs_squares=True),
    "LIOP": Traits(ends_in_scores=True, votes_on_patches=True),
    "DescriptorLoss": Traits(is_dense=True, needs_squares=True),
    "CensusLoss": Traits(unit_power=None, is_dense=True, needs_squares=True),
    "HOG": Traits(unit_power=None, is_dense=True),
    "LBPHistogram-fourier": Traits(is_dense=True, transforms_bins=True),
    **dict.fromkeys(["DoGDetector", "SIFT", "DSPSIFT"], Traits(ends_in_scores=True)),
    **dict.fromkeys(["DenseSIFT", "LBPHistogram", "LBPLabelMap"], Traits(is_dense=True)),
    **dict.fromkeys(["OrderPatternHistogram", "OrderPatternMap"], Traits(is_dense=True)),
    **dict.fromkeys(LABELS, Traits(is_dense=True, holds_no_size=True)),
    **dict.fromkeys(["BagOfWords", "VLAD"], Traits(fitted_state=("centres",))),
    "Whitening": Traits(fitted_state=("mean", "axes", "deviations"), half_tolerance=0.02),
    **dict.fromkeys(["Matcher", "GuidedMatcher"], Traits(half_tolerance=0.02)),
}


def traits(name):
    """Those of the layer's variant if it has its own, and else those of its module."""
    module, *variant = name.split("-")
    found = _TRAITS.get("-".join([module, *variant[:1]]), _TRAITS.get(module, Traits()))
    # A temperature is an intensity, which the unit changes. Only LIOP's is a share of the patch's range.
    has_temperature = name.endswith(("-soft", "-straight_through")) and "LIOP" not in module
    return found._replace(unit_power=None) if has_temperature else found


every_layer = pytest.mark.parametrize("name", LAYERS)
every_differentiable_layer = pytest.mark.parametrize("name", DIFFERENTIABLE)


def batch(count=2, first=0):
    crops = [photo("gravel", SIDE, top=40 * index, left=30) for index in range(first, first + count)]
    return torch.cat([without_ties(crop) for crop in crops])


def assert_same(actual, expected, tolerance=2e-4):
    """Relative to the largest value, which must not be zero."""
    scale = float(expected.detach().abs().max())
    assert scale > 0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale)
