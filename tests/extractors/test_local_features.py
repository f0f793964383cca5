import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdesc as td
from tests.common import cosines, pair_frames, photo, without_ties
from torchdesc._extractors import in_bands


def check_well_formed(features, count):
    frames, scores, valid, descriptors = features
    assert valid.shape[-1] == count and valid.dtype == torch.bool
    assert all(field.isfinite().all() and not field[~valid].any() for field in (frames, scores, descriptors))
    assert (scores.diff() <= 0).all() and (scores[valid] > 0).all() and (frames[valid][:, 2] > 0).all()
    assert (frames[..., 3] >= 0).all() and (frames[..., 3] < 2 * math.pi).all()


def test_the_stages_chain_to_the_same_result(run):
    images = photo("camera", 90)
    chain = nn.Sequential(td.GaussianPyramid(), td.DoGDetector(50), td.SIFTDescriptor())
    assert torch.equal(run(chain, images), run(td.SIFT(50, nominal_sigma=0.5, root=False), images).descriptors)


def test_both_paths_return_the_same_features():
    sift, image = td.SIFT(500), photo("astronaut", 200, 250)
    with td.use_kernels(False):
        expected = sift(image).unbind()[0]
    features = sift(image).unbind()[0]
    found, partner = pair_frames(features.frames, expected.frames, 0.01, 0.002, 0.01)
    assert found.all() and cosines(features.descriptors, expected.descriptors[partner]).min() > 0.9999


def test_gradcheck_of_frames_scores_and_descriptors(run):
    sift, image = td.SIFT(2, first_octave=0), without_ties(photo("gravel", 20).double()).requires_grad_()
    assert sift(image).valid.all()

    def outputs(image):
        features = run(sift, image)
        return features.frames, features.scores, features.descriptors[..., ::16]

    assert run.gradcheck(outputs, image, eps=1e-7)
    for column in range(4):
        assert torch.autograd.grad(outputs(image)[0][..., column].sum(), image)[0].any()


@pytest.mark.parametrize("count", [5, None])
@pytest.mark.parametrize("kind", [td.SIFT, lambda count: td.LIOP(count, binning="soft")])
def test_backward_gives_zeros_when_nothing_is_detected(kind, count, run):
    images = torch.full((2, 1, 40, 40), 0.4, requires_grad=True)
    features = run(kind(count), images)
    check_well_formed(features, count or 0)
    (features.frames.sum() + features.scores.sum() + features.descriptors.sum()).backward()
    assert not features.valid.any() and torch.equal(images.grad, torch.zeros_like(images))


@given(st.integers(1, 20), st.integers(1, 20), st.integers(-2, 2), st.booleans())
def test_any_small_image_gives_a_well_formed_result(height, width, first_octave, kernels):
    images = torch.rand(2, 1, height, width, requires_grad=True)
    with td.use_kernels(kernels):
        features = td.SIFT(6, first_octave=first_octave)(images)
    check_well_formed(features, 6)
    assert torch.autograd.grad(features.descriptors.sum(), images)[0].isfinite().all()


@pytest.mark.parametrize("size", [(1, 1), (1, 300), (300, 1), (2, 200), (200, 5)])
@pytest.mark.parametrize("kind", [td.SIFT, td.LIOP])
def test_thin_images(kind, size, run):
    check_well_formed(run(kind(4), torch.rand(1, 1, *size)), 4)


@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_a_bad_pixel_costs_only_the_keypoints_near_it(poison, run):
    image = photo("gravel", 200)
    clean = run(td.SIFT(None), image).unbind()[0]
    image[..., 5, 5] = poison
    features = run(td.SIFT(None), image)
    check_well_formed(features, features.valid.shape[1])
    far = clean.frames[(clean.frames[:, :2].min(1).values > 100) & (clean.frames[:, 2] < 3)]
    assert pair_frames(far, features.frames[0])[0].all()


@pytest.mark.parametrize("count", [40, None])
def test_an_image_s_result_does_not_depend_on_its_batch(count, run):
    images = torch.cat([photo("camera", 100), photo("gravel", 100), torch.zeros(1, 1, 100, 100)])
    together = run(td.SIFT(count), images)
    assert together.valid.sum(1).max() == together.valid.shape[1]
    for image, features in zip(images, together.unbind()):
        torch.testing.assert_close(features, run(td.SIFT(count), image).unbind()[0])


def test_a_batch_of_large_images_with_masks():
    images, masks = torch.cat([photo(name) for name in ("camera", "brick", "moon")]), torch.rand(3, 512, 512) > 0.5
    sift = td.SIFT(None, peak_threshold=0.01)
    for image, mask, features in zip(images, masks, sift(images, masks).unbind()):
        torch.testing.assert_close(features, sift(image, mask).unbind()[0])


def test_rgb_is_turned_to_luma():
    rgb = torch.cat([photo(name, 64) for name in ("camera", "gravel", "grass")], dim=1).double()
    grey = 0.299 * rgb[:, :1] + 0.587 * rgb[:, 1:2] + 0.114 * rgb[:, 2:]
    torch.testing.assert_close(td.SIFT(20)(rgb), td.SIFT(20)(grey))


@pytest.mark.parametrize("kind", [td.SIFT, td.LIOP])
def test_a_turned_and_relit_image_matches(kind):
    image, model = photo("astronaut", 257), kind(300)
    first, second = model(image), model(0.5 * image.rot90(1, (2, 3)) + 0.1)
    matches = td.match(first, second)
    (x, y), end = first.frames[matches.valid][:, :2].T, second.frames[0, matches.indices[matches.valid], :2]
    assert ((torch.stack([y, 256 - x], 1) - end).norm(dim=1) < 0.1).sum() > 270


@pytest.mark.parametrize(
    ("descriptor", "length"),
    [
        (td.LIOPDescriptor(31), 144),
        (td.LBPHistogram(), 59),
        (td.OrderPatternHistogram(4), 24),
        (nn.Sequential(td.PatchExtractor(8), nn.Flatten(2), nn.Linear(64, 7)), 7),
    ],
)
def test_any_descriptor_plugs_in_and_unused_slots_stay_zero(descriptor, length):
    features = td.LocalFeatures(td.GaussianPyramid(), td.DoGDetector(500), descriptor)(photo("camera", 64))
    assert features.descriptors.shape == (1, 500, length) and 0 < features.valid.sum() < 500
    check_well_formed(features, 500)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.SIFT(0), "max_keypoints must be an integer from 1"),
        (lambda: td.SIFT(10**9), "max_keypoints .* got 1000000000"),
        (lambda: td.SIFT(levels_per_octave=0), "levels_per_octave .* got 0"),
        (lambda: td.SIFT(edge_threshold=0.5), "edge_threshold .* at least 1, got 0.5"),
        (lambda: td.SIFT(peak_threshold=math.nan), "peak_threshold .* got nan"),
        (lambda: td.SIFT(max_orientations=5), "max_orientations .* 1 to 4"),
        (lambda: td.SIFT()(torch.zeros(1, 2, 9, 9)), "grey or RGB"),
        (lambda: td.SIFT()(torch.zeros(1, 1, 1, 9, 9)), "flatten the leading axes"),
        (lambda: td.SIFT()(torch.zeros(1, 1, 9, 9), torch.ones(8, 9)), r"mask must have shape .* got \(8, 9\)"),
        (lambda: td.SIFT()(torch.zeros(()).expand(1, 1, 20_000, 20_000)), "at most 134,217,728 pixels"),
        (lambda: td.SIFT(first_octave=-4)(torch.zeros(1, 1, 3000, 3000)), "scale space .* above the limit"),
        (lambda: td.DoGDetector()(td.GaussianPyramid()(torch.zeros(1, 3, 9, 9))), "one channel, got 3; convert"),
        (lambda: td.DoGDetector()(torch.zeros(1, 1, 9, 9)), "put a GaussianPyramid in front"),
        (lambda: td.LocalFeatures(td.GaussianPyramid, td.DoGDetector(), nn.Identity()), "pyramid must be an instance"),
    ],
)
def test_errors_name_the_fix(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


BANDED = [
    td.SIFT(300),
    td.SIFT(None, blur=1.0, scale_power=0.5),
    td.SIFT(300, spread=True),
    td.DSPSIFT(200, blur=0.5),
    td.DSPSIFT(None, upright=True),
    td.DSPSIFT(50, peak_threshold=9.0),
]


@pytest.mark.parametrize("sift", BANDED)
def test_a_large_image_in_bands_gives_the_features_of_one_pass(sift, monkeypatch):
    image, mask = (
        photo("gravel")[0, :, :, :90].repeat(1, 2, 1).cumsum(1).sin(),
        torch.rand(1024, 90) > 0.1,
    )
    expected, sizes = sift(image, mask), []
    monkeypatch.setattr(in_bands, "BAND_PIXELS", 1000)
    build = in_bands.gaussian_pyramid
    monkeypatch.setattr(
        in_bands, "gaussian_pyramid", lambda images, *rest: sizes.append(images.shape) or build(images, *rest)
    )
    torch.testing.assert_close(sift(image, mask), expected, atol=2e-3, rtol=0)
    assert len(sizes) > 4


def test_images_on_separate_threads_give_the_same_features(monkeypatch):
    images, threads = torch.cat([photo("gravel", 40, top=30 * index) for index in range(5)]), torch.get_num_threads()
    expected = td.SIFT(9)(images)
    monkeypatch.setattr("torchdesc._extractors.ready_made.GROUP_PIXELS", 1)
    torch.set_num_threads(2)
    try:
        with torch.inference_mode():
            torch.testing.assert_close(td.SIFT(9)(images), expected)
    finally:
        torch.set_num_threads(threads)


def test_memory_is_not_used_again_while_a_view_of_it_lives():
    view = td.GaussianPyramid()(photo("camera", 120)).octaves[1][0, 0, 2]
    expected = view.clone()
    for _ in range(3):
        td.GaussianPyramid()(photo("gravel", 120))
    assert torch.equal(view, expected)


def test_a_setting_that_bands_do_not_know_keeps_the_image_whole(monkeypatch):
    sift = td.SIFT(9, blur=1.0, root=False)
    layout = sift.pyramid.layout_for(3000, 3000)
    monkeypatch.setitem(td.DoGDetector._defaults, "novelty", False)
    for value in (False, True):
        vars(sift.detector)["novelty"] = value
        assert in_bands.suits(sift, layout) != value
