import functools
import itertools

import cv2
import numpy as np
import pytest
import torch

import torchdesc as td
from benchmarks.scenes import extractor, on_plane, on_sequence, remembering, tilted, total
from tests.common import photo, picture

WARP = np.array([[0.72, 0.3, -10], [-0.16, 0.85, 60], [3e-4, 1e-4, 1]])


@functools.cache
def views(name):
    pixels = picture(name)[:320, :320]
    return [torch.from_numpy(view)[None] / 255 for view in (pixels, cv2.warpPerspective(pixels, WARP, (320, 320)))]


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


@pytest.mark.parametrize("factor", [0.25, 16.0])
def test_the_images_size_and_the_descriptors_unit_change_nothing(factor):
    first, second = map(td.SIFT(300), views("astronaut"))
    larger = second._replace(frames=second.frames * torch.tensor([factor, factor, factor, 1]))
    found = td.match_guided(*(side._replace(descriptors=side.descriptors * factor**8) for side in (first, larger)))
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
