import math

import numpy as np
import pytest
import torch

import torchdesc as td
from tests.common import photo

pyplot = pytest.importorskip("matplotlib.pyplot")

IMAGE = photo("astronaut", 60, 80)


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_a_frame_s_line_points_along_its_angle():
    (line,) = td.plot.frames(IMAGE, torch.tensor([[30, 20, 4, math.pi / 2]])).collections[0].get_segments()
    np.testing.assert_allclose(line[:2], [[30, 20], [30, 28]], atol=1e-5)


def test_unused_slots_are_not_drawn():
    features = td.SIFT(900)(IMAGE.clone().requires_grad_())
    assert len(td.plot.frames(IMAGE, features).collections[0].get_segments()) == features.valid.sum() < 900


@pytest.mark.parametrize("contrast", [0, 1])
def test_matches_join_their_keypoints(contrast):
    first, second = td.SIFT(20)(IMAGE), td.SIFT(20)(contrast * IMAGE)
    matches = td.match(first, second)
    for correct in (None, matches.valid):
        lines = td.plot.matches(IMAGE, IMAGE, first, second, matches, correct=correct).collections[0].get_segments()
        assert len(lines) == 20 * contrast and all(np.allclose(end - start, [82, 0]) for start, end in lines)


def test_a_descriptor_s_spokes_point_to_the_bright_side():
    patch = torch.linspace(0, 1, 16)[:, None].expand(1, 16, 16)
    spokes = td.plot.sift_descriptor(td.SIFTDescriptor()(patch), patch).collections[0].get_segments()
    across, down = np.diff(spokes, axis=1).sum((0, 1))
    assert len(spokes) == 128 and down > 100 * abs(across)


@pytest.mark.parametrize(("dog", "count"), [(False, 18), (True, 15)])
def test_every_level_is_shown(dog, count):
    assert len(td.plot.scale_space(td.GaussianPyramid()(IMAGE), dog=dog).images) == count


def test_label_maps_and_histograms():
    labels, histogram = td.LocalBinaryPattern()(IMAGE), td.LBPHistogram()(IMAGE)
    for shown in (labels, td.LBPLabelMap(binning="hard")(IMAGE)):
        assert np.array_equal(td.plot.label_map(shown).images[0].get_array(), labels[0, 0])
    assert np.array_equal(td.plot.histogram(histogram, label="u2").patches[0].get_data().values, histogram[0])


def test_a_batch_is_refused():
    with pytest.raises(ValueError, match=r"pick one, as in values\[0\]"):
        td.plot.histogram(torch.zeros(2, 59))


def test_a_narrow_range_is_stretched():
    thermal = 0.45 + 0.001 * torch.rand(1, 20, 20)
    thermal[0, 0, 0] = torch.nan
    shown = td.plot.frames(thermal, torch.ones(1, 4)).images[0].get_array()
    assert shown.max() == 1 and 0.25 < shown.std() < 0.33
