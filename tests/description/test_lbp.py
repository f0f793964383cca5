import math

import numpy as np
import pytest
import skimage.feature
import torch

import torchdesc as td
from tests.common import photo, picture, without_ties

METHODS = {"none": "default", "u2": "nri_uniform", "ri": "ror", "riu2": "uniform"}
CASES = [(mapping, *ring) for mapping in METHODS for ring in ((8, 1), (12, 1.5), (16, 2))]


def necklaces(points):
    codes = np.arange(2**points)
    return np.unique(np.min([(codes << k | codes >> (points - k)) % 2**points for k in range(points)], axis=0))


@pytest.mark.filterwarnings("ignore:Applying `local_binary_pattern`")
@pytest.mark.parametrize(("mapping", "points", "radius"), [*CASES, ("u2", 24, 3), ("riu2", 24, 3), ("u2", 32, 4.2)])
def test_against_scikit_image(mapping, points, radius, run, record_property):
    images, margin = without_ties(torch.cat([photo(name, 200) for name in ("camera", "brick")])), math.ceil(radius)
    for image, labels in zip(images, run(td.LocalBinaryPattern(points, radius, mapping), images)):
        expected = skimage.feature.local_binary_pattern(image[0].numpy(), points, radius, METHODS[mapping])
        expected = np.searchsorted(necklaces(points), expected) if mapping == "ri" else expected
        share = (labels[0].numpy() == expected[margin:-margin, margin:-margin]).mean().item()
        record_property("share", share)
        assert share >= 0.999


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.half, torch.bfloat16, torch.float, torch.double])
@pytest.mark.parametrize(("points", "radius"), [(8, 1), (12, 1.5), (32, 3.7)])
def test_a_flat_image_of_any_level_gives_all_ones(dtype, points, radius, run):
    levels = torch.arange(256.0) if not dtype.is_floating_point else torch.randn(256) * torch.logspace(-3, 3, 256)
    images = levels.to(dtype).view(256, 1, 1, 1).expand(256, 1, 9, 9)
    assert (run(td.LocalBinaryPattern(points, radius, "none", "same"), images) == 2**points - 1).all()


@pytest.mark.parametrize(("points", "radius"), [(8, 1), (16, 2), (24, 3)])
def test_ties_in_bytes_are_ties_in_every_type(points, radius, run, record_property):
    pixels, lbp = torch.from_numpy(picture("camera"))[None, None], td.LocalBinaryPattern(points, radius, "none")
    codes = run(lbp, pixels)
    for same in (pixels / 255, pixels.double() / 255, pixels.float()):
        record_property("share", (run(lbp, same) == codes).double().mean().item())
        assert (run(lbp, same) == codes).double().mean() >= 0.9999


def test_samples_along_the_level_lines_of_a_ramp_are_ties(run):
    ramp = (torch.arange(100)[:, None] + torch.arange(100)).byte()[None]
    # Samples 1 and 5 lie up-right and down-left; 0, 6 and 7 are brighter.
    assert (run(td.LocalBinaryPattern(mapping="none"), ramp) == 0b11100011).all()


def test_nearest_sampling_reads_the_eight_neighbours(run):
    image = torch.rand(1, 12, 12)
    steps = [(0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1)]
    expected = sum((image.roll((-y, -x), (1, 2)) >= image) * 2**bit for bit, (y, x) in enumerate(steps))
    assert torch.equal(
        run(td.LocalBinaryPattern(8, 1, "none", interpolation="nearest"), image), expected[:, 1:-1, 1:-1]
    )


def test_same_padding_repeats_the_edge(run):
    image = torch.rand(2, 2, 9, 11)
    expected = run(td.LocalBinaryPattern(8, 2.5), torch.nn.functional.pad(image, (3, 3, 3, 3), "replicate"))
    assert torch.equal(run(td.LocalBinaryPattern(8, 2.5, padding="same"), image), expected)


@pytest.mark.parametrize("mapping", METHODS)
@pytest.mark.parametrize("binning", ["hard", "soft"])
def test_the_label_map_averages_to_the_histogram(mapping, binning, run):
    images = torch.cat([photo("gravel", 20), photo("grass", 20)], 1)
    labels = run(td.LBPLabelMap(6, 1.5, mapping, binning=binning), images)
    torch.testing.assert_close(labels.unflatten(1, (2, -1)).sum(2), torch.ones(1, 2, 16, 16))
    torch.testing.assert_close(labels.mean((2, 3)), run(td.LBPHistogram(6, 1.5, mapping, binning=binning), images))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.LocalBinaryPattern(33), "points, .* from 2 to 32, got 33"),
        (lambda: td.LocalBinaryPattern(32, mapping="ri"), "mapping='ri', .* 2 to 20, got 32"),
        (lambda: td.LBPHistogram(32, mapping="none"), "4,294,967,296 values, above the limit"),
        (lambda: td.LBPLabelMap(24, mapping="none"), "above the limit"),
        (lambda: td.LocalBinaryPattern(mapping="uniform"), "'none', 'u2', 'ri', 'riu2', got 'uniform'"),
        (lambda: td.LocalBinaryPattern(radius=5)(torch.zeros(1, 9, 20)), 'got 9×20; .* padding="same"'),
        (lambda: td.LBPHistogram(grid=9)(torch.zeros(1, 9, 20)), "use a coarser grid"),
        (lambda: td.LBPHistogram((8, 16), (1, 2, 3)), "sequences of one length"),
        (lambda: td.LBPHistogram(mapping="ri", fourier=True), "mapping must be 'u2'"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("ignore:Applying `local_binary_pattern`")
@pytest.mark.parametrize(("points", "radius"), [(8, 1), (12, 1.5), (16, 2), (24, 3)])
def test_with_zeros_beyond_the_border_the_whole_map_is_scikit_image_s(points, radius, run):
    image = without_ties(photo("brick", 32)).double()
    expected = skimage.feature.local_binary_pattern(image[0, 0].numpy(), points, radius, "uniform")
    assert np.array_equal(run(td.LocalBinaryPattern(points, radius, "riu2", "zeros"), image)[0, 0], expected)
    counts = run(td.LBPHistogram(points, radius, "riu2", "zeros", normalize="none"), image)[0]
    assert counts.tolist() == np.bincount(expected.astype(int).ravel(), minlength=points + 2).tolist()


@pytest.mark.parametrize("kind", [td.LBPLabelMap, td.OrderPattern, td.OrderPatternMap, td.LocalVariance])
def test_zeros_are_those_of_a_padded_image(kind):
    image = photo("brick", 12)
    assert torch.equal(kind(4, 2, padding="zeros")(image), kind(4, 2)(torch.nn.functional.pad(image, (2,) * 4)))
