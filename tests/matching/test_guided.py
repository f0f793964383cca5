import functools
import itertools

import cv2
import numpy as np
import pytest
import torch

import torchdesc as td
from benchmarks.scenes import extractor, on_plane, on_sequence, remembering, tilted, total
from tests.common import photo, picture
from torchdesc._matching import guided as guided_matching

WARP = np.array([[0.72, 0.3, -10], [-0.16, 0.85, 60], [3e-4, 1e-4, 1]])


@functools.cache
def views(name):
    pixels = picture(name)[:320, :320]
    return [torch.from_numpy(view)[None] / 255 for view in (pixels, cv2.warpPerspective(pixels, WARP, (320, 320)))]


def scaled(features, factor):
    return features._replace(frames=features.frames * torch.tensor([factor, factor, factor, 1]))


def view_of(name, side, degrees=0.0, zoom=1.0, seed=0):
    """A noisy square view of a photograph's middle, and the homography from the photograph to it."""
    warp = cv2.getRotationMatrix2D((256, 200), degrees, zoom)
    warp[:, 2] += side / 2 - np.array([256, 200])
    pixels = cv2.warpAffine(picture(name), warp, (side, side), flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
    noise = 0.02 * torch.randn(side, side, generator=torch.Generator().manual_seed(seed))
    return (torch.from_numpy(pixels) / 255 + noise)[None], np.vstack([warp, [0, 0, 1]])


def guided_and_plain(describe, one, other):
    """Correct matches over four photographs, between two views that are given as arguments of ``view_of``."""
    counts = np.zeros(2, int)
    for name in ("camera", "astronaut", "gravel", "coffee"):
        (first, to_first), (second, to_second) = view_of(name, *one), view_of(name, *other, seed=1)
        sides = describe(first), describe(second), to_second @ np.linalg.inv(to_first)
        counts += [on_plane(*sides, matcher).correct for matcher in (td.match_guided, td.match)]
    return counts


@pytest.mark.parametrize(
    ("one", "other"), [((64,), (64, 15, 0.9)), ((96,), (96, 15, 0.9)), ((400,), (100, 20)), ((100, 20), (400,))]
)
def test_small_crops_and_templates_in_either_order_lose_nothing(one, other):
    guided, plain = guided_and_plain(td.SIFT(), one, other)
    assert guided >= 0.97 * plain > 50


@pytest.mark.parametrize(("model", "side"), [(td.SIFT(8), 300), (td.SIFT(), 32), (td.DSPSIFT(), 48)])
def test_a_handful_of_keypoints_loses_nothing(model, side):
    guided, plain = guided_and_plain(model, (side,), (side, 15, 0.9))
    assert guided >= plain > 10


@pytest.mark.simulated_too
@pytest.mark.parametrize("order", [1, -1])
def test_plain_matches_stand_in_only_for_the_images_with_few_keypoints(order, run):
    """The places are shuffled, so no geometry bears a match out."""
    query, other = map(td.SIFT(150), views("astronaut"))
    other = other._replace(frames=other.frames[torch.randperm(150, generator=torch.Generator().manual_seed(0))])
    gallery = td.Features.stack([other._replace(valid=torch.arange(150) < count) for count in (99, 100)])
    guided, plain = run(td.GuidedMatcher(), *[query, gallery][::order]), td.match(*[query, gallery][::order])
    assert plain.valid.sum(1).min() > 10
    assert torch.equal(guided.indices[0], plain.indices[0]) and not guided.valid[1].any()


@pytest.mark.parametrize("lost", ["scale", "angle", "both", "both in one image"])
@pytest.mark.parametrize(("degrees", "zoom"), [(0, 2.0), (100, 0.6)])
def test_frames_without_a_scale_or_an_angle_follow_a_zoom_and_a_turn(lost, degrees, zoom):
    calls = itertools.count()

    def describe(image):
        features = td.SIFT(400)(image)
        if lost != "both in one image" or next(calls) % 2:
            features.frames[:, 2] = features.frames[:, 2] if lost == "angle" else 1
            features.frames[:, 3] = features.frames[:, 3] if lost == "scale" else 0
        return features

    guided, plain = guided_and_plain(describe, (300,), (300, degrees, zoom))
    assert guided >= 0.97 * plain > 100


def test_unrelated_bare_points_give_no_match():
    features = [td.LIOP(600)(photo(name, 320, 320, 0, 0)[0]) for name in ("brick", "astronaut", "gravel", "camera")]
    for own in features:
        own.frames[:, 2] = 1
    assert not any(td.match_guided(*pair).valid.any() for pair in itertools.permutations(features, 2))


@pytest.mark.parametrize("scales", [4, 16])
def test_points_that_are_described_at_several_scales_keep_their_matches(scales):
    image, points = photo("gravel", 256), (30 + 190 * torch.rand(1, 60, 2)).repeat(1, scales, 1)
    sigmas = torch.linspace(2, 6.75, scales).repeat_interleave(60)[None]
    sides = []
    for shift in (0, 8):
        keypoints = td.Keypoints.from_points(
            td.GaussianPyramid()(image.roll((shift, shift), (2, 3))), points + shift, sigmas
        )
        sides.append(td.Features(*keypoints[:3], td.SIFTDescriptor()(keypoints)))
    guided, plain = (
        (match(*sides).indices == torch.arange(60 * scales)).sum() for match in (td.match_guided, td.match)
    )
    assert guided >= 0.97 * plain > 50 * scales


@pytest.mark.parametrize("order", [1, -1])
def test_a_query_meets_a_gallery_a_few_images_at_a_time(order, monkeypatch):
    query, other = map(td.SIFT(300), views("astronaut"))
    gallery, batches = td.Features.stack([other, query, other, other, query]), []
    expected = td.match_guided(*[td.Features.stack([query] * 5), gallery][::order])
    monkeypatch.setattr("torchdesc._dispatch.chunks.HOST_BUDGET", 2 * 300 * 128)
    seeds = guided_matching.find_seeds
    monkeypatch.setattr(
        guided_matching, "find_seeds", lambda *given: batches.append(max(map(len, given[:2]))) or seeds(*given)
    )
    torch.testing.assert_close(td.match_guided(*[query, gallery][::order]), expected)
    assert batches == [2, 2, 1]


@pytest.mark.parametrize(
    "model", [td.SIFT(600), td.SIFT(600, affine=True), td.SIFT(600, as_bytes=True), td.LIOP(600, upright=False)]
)
def test_it_finds_more_correct_matches_on_repeated_structure(model):
    first, second = map(model, views("brick"))
    plain, guided = (on_plane(first, second, WARP, matcher) for matcher in (td.match, td.match_guided))
    assert guided.correct > 1.1 * plain.correct and guided.precision > 0.95


@pytest.mark.simulated_too
def test_a_batch_equals_its_images_and_partners_are_distinct(run):
    first, second = (td.SIFT(300)(torch.stack(pair)) for pair in zip(views("brick"), views("astronaut")))
    matches = run(td.GuidedMatcher(), first, second)
    for image, pair in enumerate(zip(first.unbind(), second.unbind())):
        alone, partners = td.match_guided(*pair), matches.indices[image, matches.valid[image]]
        assert (matches.indices[image, : len(alone.valid)] == alone.indices).float().mean() > 0.99
        assert len(partners.unique()) == len(partners) > 50
    assert torch.equal(td.match_guided(first.unbind()[0], second).indices[0], td.match_guided(first, second).indices[0])


@pytest.mark.parametrize("factor", [0.25, 16.0, 2.0**-13])
def test_above_the_floor_the_images_size_and_the_descriptors_unit_change_nothing(factor):
    """The last factor gives coordinates from 0 to 1, which are not pixels and get no floor."""
    first, second = (scaled(td.SIFT(300)(view), 16) for view in views("astronaut"))
    larger = scaled(second, factor)
    found = td.match_guided(*(side._replace(descriptors=side.descriptors * factor**4) for side in (first, larger)))
    assert torch.equal(found.indices, td.match_guided(first, second).indices)


def test_unrelated_images_and_empty_sets_give_no_match():
    features = [td.DSPSIFT(600)(photo(name, 320, 320, 0, 0)[0]) for name in ("brick", "astronaut", "gravel", "camera")]
    empty = td.Features(*(field[:0] for field in features[0]))
    for first, second in [*itertools.pairwise(features), (features[0], empty), (empty, features[0])]:
        matches = td.match_guided(first, second)
        assert matches.valid.shape == first.valid.shape and not matches.valid.any() and (matches.indices == -1).all()


def test_distances_are_the_descriptors_and_have_their_gradient():
    first, second = map(td.SIFT(300), views("astronaut"))
    first.descriptors.requires_grad_()
    matches = td.match_guided(first, second)
    expected = (first.descriptors - second.descriptors[matches.indices]).norm(dim=1) * matches.valid
    torch.testing.assert_close(matches.distances, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(found.sum(), first.descriptors) for found in (matches.distances, expected))
    )


def test_frames_that_are_not_finite_take_no_part():
    first, second = map(td.SIFT(300), views("astronaut"))
    first.frames[::7, 0], second.frames[::5, 2] = torch.nan, 0
    matches = td.match_guided(first, second)
    assert matches.valid.sum() > 50 and not matches.valid[::7].any() and (matches.indices[matches.valid] % 5).all()


@pytest.mark.slow
def test_it_compiles_to_one_graph_and_has_static_shapes():
    first, second = map(td.SIFT(300), views("astronaut"))
    compiled = torch.compile(td.GuidedMatcher(), fullgraph=True, backend="aot_eager")
    assert torch.equal(compiled(first, second).indices, td.match_guided(first, second).indices)
    assert td.match_guided(first.to("meta"), second.to("meta")).indices.shape == (300,)


def test_descriptors_without_frames_are_refused():
    with pytest.raises(TypeError, match="first must be Features"):
        td.match_guided(torch.rand(5, 8), torch.rand(5, 8))


@pytest.mark.parametrize(("degrees", "affine_pays"), [(20, False), (70, True)])
def test_affine_frames_pay_only_on_very_steep_views(degrees, affine_pays):
    pixels = picture("gravel")
    view, truth = tilted(pixels, degrees)
    plain, affine = (
        on_plane(extract(pixels), extract(view), truth, td.match_guided).correct
        for extract in (extractor(td.DSPSIFT()), extractor(td.DSPSIFT(affine=True)))
    )
    assert affine > 2 * plain + 100 if affine_pays else plain > affine


@pytest.mark.slow
def test_it_beats_adalam_on_boat_and_leuven(data):
    adalam = pytest.importorskip("benchmarks.peers").adalam
    extract = remembering(extractor(td.DSPSIFT()))
    ours, theirs = (
        total([on_sequence(extract, data / "oxford" / name, matcher=matcher) for name in ("boat", "leuven")])
        for matcher in (td.match_guided, adalam)
    )
    assert ours.correct >= 1.04 * theirs.correct and ours.precision >= theirs.precision
