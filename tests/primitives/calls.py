"""The arguments that the modules really pass to the primitives."""

import functools
import math
import warnings
from unittest import mock

import torch
from torch import nn

import torchdesc as td
from tests.common import photo, without_ties
from tests.contract.layers import LAYERS, batch
from torchdesc._dispatch.primitive import PRIMITIVES, Primitive
from torchdesc._primitives.keypoints.duplicates import without_duplicates
from torchdesc._primitives.keypoints.peak_fits import Peaks
from torchdesc._types.layout import UNUSED

# Modules call these mostly from inside other primitives' definitions.
INNER = ("matrix_product", "fit_peaks", "orientation_histograms", "nearest_neighbours")


def record(work):
    """Names and arguments of the outermost calls, and of all calls to ``INNER``."""
    calls, original, depth = [], Primitive.__call__, [0]

    def call(primitive, *args, **kwargs):
        arguments = dict(zip(primitive.signature.names, args)) | kwargs
        if depth[0] == 0 or primitive.name in INNER:
            calls.append((primitive.name, primitive.signature.map(torch.Tensor.detach, arguments)))
        depth[0] += 1
        try:
            return original(primitive, *args, **kwargs)
        finally:
            depth[0] -= 1

    with (
        mock.patch.object(Primitive, "__call__", call),
        warnings.catch_warnings(),
        td.use_kernels(False),
    ):
        warnings.simplefilter("ignore")
        work()
    return calls


def _photographs(dtype, height=37, width=37):
    return without_ties(torch.cat([photo(name, height, width) for name in ("astronaut", "gravel", "grass")]).to(dtype))


def _contract(dtype):
    for name, make in LAYERS.items():
        if "straight_through" not in name:
            make()(batch().to(dtype))


def _unusual_settings(dtype):
    images, both = _photographs(dtype), {"binning": "straight_through"}
    modules = [
        td.SIFT(None, first_octave=0, levels_per_octave=2, spatial_bins=3, orientation_bins=5),
        td.SIFT(5, first_octave=1, peak_threshold=0.001, base_sigma=1.0, norm_floor=0.02),
        td.SIFTDescriptor(5, 11, window_size=0.1),
        td.SIFTDescriptor(1, 1, clip=None),
        td.DenseSIFT(5, 3, 2, 6, clip=None, norm_threshold=0.03, root=True),
        td.DenseSIFT(2, 7, norm_floor=0.03),
        td.LIOPDescriptor(37, 5, 3, 4.5, 0.02, False, **both),
        td.LIOPDescriptor(37, 7, 1, 12, patterns="runs2", **both),
        td.LIOPDescriptor(37, 2, 9, **both),
        td.LBPHistogram(24, 3, "riu2", **both),
        td.LBPHistogram(9, 1.5, "none", grid=(1, 2), interpolation="nearest", **both),
        td.LocalBinaryPattern(32, 4.5, "none"),
        td.LBPLabelMap(5, 2, "u2", **both),
        td.LBPLabelMap(7, 2, "ri", **both),
        td.LBPLabelMap(3, 1, "none", **both),
        td.OrderPatternHistogram(8, 2, "runs2", True),
        td.OrderPattern(8, 2, "runs2", True),
        td.OrderPatternMap(5, 1.5, "runs2", True, ties="drop"),
        td.OrderPatternHistogram(5, 1.5, binning="soft", ties="drop", grid=(2, 1)),
        td.LBPHistogram(7, 2, "ri", **both),
        td.LocalVariance(12, 2.5),
        td.DSPSIFT(40, blur=0.0),
        td.DSPSIFT(None, blur=0.0, levels_per_octave=1, upright=True),
        td.SIFT(7, first_octave=0, scale_power=-0.5, blur=0.8),
    ]
    for module in modules:
        module(images[:2].clone().requires_grad_())
    td.GaussianPyramid(2, 1, -2, 3.0)(images[:1, :, :5, :1])
    td.DenseSIFT(2, spatial_bins=1)(images[:1, :, :1, :2])
    space = td.GaussianPyramid(1, first_octave=0)(_photographs(dtype, 35, 141)[:1])
    td.DoGDetector(3)(space)
    td.DoGKeypointMap(0.01, None)(space)
    sets = _photographs(dtype, 270, 5)[:, 0]
    td.match(sets[0], sets[1]), td.match(sets[0], sets[1:], None), td.match(sets[:2], sets[2, :40], 0.9, False)


def _census_and_hog(dtype):
    images = _photographs(dtype, 37, 29)
    colour = images.transpose(0, 1)
    mask = (images[:, 0] > 0.4).to(dtype)
    spoilt = images.clone()
    spoilt[0, 0, 9, 9], mask[0, 9, 9] = math.nan, 0
    td.CensusLoss()(colour, colour.flip(2))
    td.CensusLoss(1)(*_photographs(dtype, 70, 300)[:2].split(1))
    for mask_by in ("centre", "support"):
        td.CensusLoss(2, mask_by=mask_by)(spoilt, images.flip(0), mask)
    bytes_of_colour = (255 * colour).round()
    for norm, orientations, size in (("L1", 8, 3), ("L1-sqrt", 1, 1), ("L2", 9, 9)):
        hog = td.HOG(orientations, size, 2, norm, strongest_channel=True)
        hog(bytes_of_colour), hog(bytes_of_colour / 255), hog(spoilt)
        if dtype == torch.float32:
            hog(bytes_of_colour.byte())
        hog.binning = "soft"
        hog(colour)


def _guided_matching(dtype):
    images = _photographs(dtype, 64, 80)[1:]
    first, second = [td.SIFT(60)(view) for view in (images, images.rot90(1, (2, 3)))]
    td.match_guided(first, second)
    single = td.Features(*[field[:1] for field in first])
    td.match_guided(single, td.SIFT(50, affine=True)(images))
    for lacking, value in ((2, 2.0), (3, 0.0)):
        frames = second.frames.index_fill(-1, torch.tensor(lacking), value)
        frames[0, 3, 0] = math.nan
        td.match_guided(second._replace(frames=frames), single)


def _masks(dtype):
    images, mask = _photographs(dtype, 33, 47), torch.rand(3, 1, 33, 47, generator=torch.Generator().manual_seed(0))
    td.SIFT(9, first_octave=0)(images, mask > 0.5)
    td.LBPHistogram(grid=(3, 2), binning="straight_through")(images.requires_grad_(), mask)
    td.OrderPatternHistogram(3, 1, grid=2, binning="straight_through")(images, mask)
    td.LBPHistogram(3, 1, "none", grid=2, binning="soft")(images, mask)


def _flat_and_bad_pixels(dtype):
    images = _photographs(dtype, 21, 21)
    images[0], images[1, :, :, :9] = 0.3, 0.7
    images[2, 0, 1, 2] = math.nan
    images.requires_grad_()
    both = {"binning": "straight_through"}
    modules = [td.SIFT(6, first_octave=0), td.SIFTDescriptor(), td.DenseSIFT(3, 2), td.LocalBinaryPattern()]
    modules += [td.LBPHistogram(**both), td.LBPLabelMap(**both), td.OrderPatternHistogram(4, 1.5, ties="drop")]
    modules += [td.OrderPattern(4, 1.5), nn.Sequential(td.GaussianPyramid(1, first_octave=0), td.DoGKeypointMap())]
    modules += [td.OrderPatternMap(4, 1), td.LocalVariance(), td.LBPHistogram(mapping="riu2")]
    for module in [*modules, td.LIOPDescriptor(21, radius=2, **both)]:
        module(images)


def _ties(dtype):
    images = (photo("camera", 41, top=20) * 60).round().to(dtype) / 255
    for module in (
        td.LIOPDescriptor(),
        td.LBPHistogram(16, 2),
        td.LBPHistogram(mapping="riu2"),
        td.OrderPatternMap(4, 1, ties="drop"),
        td.LocalBinaryPattern(),
        td.OrderPatternHistogram(4, 1.5),
    ):
        module(images)
    descriptors = (255 * images[0, 0, :, :3]).round()
    td.match(descriptors, descriptors.flip(0))


def _frames_off_the_image(dtype):
    space = td.GaussianPyramid(2, first_octave=0)(_photographs(dtype, 23, 31).transpose(0, 1))
    frames = [
        [-9, 4, 2, 1],
        [1e6, -1e6, 2, 0],
        [30, 22, 1.7, 4],
        [math.nan, 0, 1, 0],
        [10, 9, 300, 2],
        [9.3, 8.1, 0.4, 3],
    ]
    keypoints = td.Keypoints.from_frames(space, torch.tensor([frames], dtype=dtype))
    td.SIFTDescriptor()(keypoints)
    grey = td.GaussianPyramid(2, first_octave=0)(_photographs(dtype, 23, 31)[:1])
    td.OrientationEstimator()(keypoints._replace(space=grey))
    td.PatchExtractor(25)(keypoints)


def _crowded_peaks(dtype):
    """Photographs have few twins. Here most peaks have some, within an octave and across two."""
    generator = torch.Generator().manual_seed(0)
    for per_octave, count in ((3, 256), (1, 37)):
        space = td.GaussianPyramid(2, per_octave, first_octave=0)(_photographs(dtype, 24, 30)[:2])
        octaves, levels, rows, columns = [
            torch.randint(size, (2, count), generator=generator) for size in (2, per_octave, 24, 30)
        ]
        peaks = Peaks(octaves * space.layout.depth() + levels + 1, rows >> octaves, columns >> octaves)
        for field, unused in zip(peaks, (UNUSED, 0, 0)):
            field[1, count // 2 :] = unused
        without_duplicates(space.data[:, 0], peaks, space.layout)


SITUATIONS = {
    work.__name__[1:]: work
    for work in (
        _contract,
        _unusual_settings,
        _census_and_hog,
        _guided_matching,
        _masks,
        _flat_and_bad_pixels,
        _ties,
        _frames_off_the_image,
        _crowded_peaks,
    )
}


def _are_equal(first, second):
    def same(a, b):
        return (
            torch.is_tensor(b) and a.shape == b.shape and torch.equal(a, b)
            if torch.is_tensor(a)
            else a is b or (not torch.is_tensor(b) and a == b)
        )

    return all(same(*pair) for pair in zip(first, second))


@functools.cache
def calls_by_name(dtype):
    """For each primitive its distinct calls, each with its situation."""
    found = {}
    for situation, work in SITUATIONS.items():
        for name, arguments in record(functools.partial(work, dtype)):
            flatten, earlier = PRIMITIVES[name].signature.flatten, found.setdefault(name, [])
            if not any(_are_equal(flatten(arguments), flatten(other)) for _, other in earlier):
                earlier.append((situation, arguments))
    return found
