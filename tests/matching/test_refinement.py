import cv2
import pytest
import skimage.filters
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchdesc as td
from tests.common import photo, weighted_sum
from torchdesc._matching import refinement

SIDE = 160
WARP = torch.tensor([[0.85, 0.25, 0.03], [-0.2, 0.9, -0.02]])


def views(name="gravel"):
    """An 8-bit photograph, and a warped, relit copy in 8 bits."""
    image = photo(name, SIDE)
    grid = F.affine_grid(WARP[None], list(image.shape), align_corners=True)
    warped = F.grid_sample(image, grid, "bicubic", "border", align_corners=True)
    return image, (255 * (0.15 + 0.6 * warped)).round() / 255


def errors(here, there):
    half = (SIDE - 1) / 2
    return (((there / half - 1) @ WARP[:, :2].T + WARP[:, 2] + 1) * half - here).norm(dim=-1)


def matched(images, count=200, **settings):
    first, second = map(td.SIFT(count, **settings), images)
    return td.match(first, second), first, second


@pytest.mark.parametrize("name", ["gravel", "astronaut"])
@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.simulated_too
def test_points_come_closer_to_the_true_warp(name, affine, run):
    images = views(name)
    matches, first, second = matched(images, affine=affine)
    before, after = matches.points(first, second), run(td.refine_matches, matches, first, second, *images)
    assert torch.equal(before[0], after[0]) and not after[1][~matches.valid].any() and matches.valid.sum() > 30
    assert errors(*after)[matches.valid].median() < min(0.1, 0.6 * errors(*before)[matches.valid].median())


@pytest.mark.parametrize("other", ["unrelated", "flat", "nan"])
def test_a_match_that_does_not_align_keeps_its_place(other, run):
    images = views()
    matches, first, second = matched(images)
    noise = torch.rand(images[1].shape, generator=torch.Generator().manual_seed(0))
    instead = {"unrelated": noise, "flat": 0 * noise + 0.5, "nan": noise * torch.nan}[other].requires_grad_()
    _, there = run(td.refine_matches, matches, first, second, images[0], instead)
    assert (there != matches.points(first, second)[1]).any(-1).sum() <= (2 if other == "unrelated" else 0)
    assert other == "nan" or torch.autograd.grad(there.sum(), instead)[0].isfinite().all()


def test_gradients_reach_both_images_and_are_exact(run):
    images = [image.double() for image in views()]
    given = matched(images, 12)

    def points(*images):
        return run(td.refine_matches, *given, *images)[1]

    gradients = torch.autograd.grad(weighted_sum(points(*[image.requires_grad_() for image in images])), images)
    assert all(gradient.any() for gradient in gradients)
    assert run.gradcheck(points, images, fast_mode=True)


def test_a_batch_a_list_a_gallery_and_bytes_give_what_a_single_pair_does(run):
    image, other = [(255 * view[0]).round().to(torch.uint8) for view in views()]
    sift, smaller = td.SIFT(100), other[:, :120, :140]

    def refined(first_images, second_images):
        first, second = sift(first_images), sift(second_images)
        return run(td.refine_matches, td.match(first, second), first, second, first_images, second_images)[1]

    alone = torch.stack([refined(image / 255, second / 255) for second in (other, smaller)])
    close = {"rtol": 0, "atol": 1e-3}
    assert_close(refined([image, image], [other, smaller]), alone, **close)
    assert_close(refined(image, [other, smaller]), alone, **close)
    assert_close(refined(image.expand(2, 3, -1, -1), other[None]), alone[[0, 0]], **close)


def test_half_types_autocast_and_no_features():
    images = views()
    given = matched(images)
    expected = td.refine_matches(*given, *images)[1]
    with torch.autocast("cpu"):
        assert torch.equal(td.refine_matches(*given, *images)[1], expected)
    halves = [image.half() for image in images]
    assert td.refine_matches(*matched(halves), *halves)[1].dtype == torch.float16
    flat = torch.zeros(1, 1, 1, 1)
    for sides in ((flat, images[1]), (images[0], flat), (images[0][:0], images[1][:0])):
        given = matched(sides, None)
        assert_close(td.refine_matches(*given, *sides), given[0].points(*given[1:]))


def test_it_has_static_shapes_under_vmap_and_on_a_device_without_data():
    images = views()
    given = matched(images, 30)
    others = torch.stack([images[1], 0.5 * images[1]])
    mapped = torch.vmap(lambda other: td.refine_matches(*given, images[0], other)[1])(others)
    assert_close(mapped[1], td.refine_matches(*given, *images)[1], rtol=0, atol=1e-3)
    assert td.refine_matches(*[value.to("meta") for value in (*given, *images)])[1].shape == (1, 30, 2)


@pytest.mark.slow
def test_it_compiles_to_one_graph():
    images = views()
    given = *matched(images, 30), *images
    compiled = torch.compile(td.refine_matches, fullgraph=True, backend="aot_eager")
    assert_close(compiled(*given), td.refine_matches(*given), rtol=0, atol=1e-3)


def test_errors():
    images = views()
    matches, first, second = matched(images, 10)
    with pytest.raises(ValueError, match="second_images must be the images of its features, 1 on cpu, got 2 on cpu"):
        td.refine_matches(matches, first, second, images[0], torch.cat(images))
    with pytest.raises(TypeError, match="first must be Features, got Tensor"):
        td.refine_matches(matches, *images, first, second)
    with pytest.raises(ValueError, match="first_images must be grey or RGB"):
        td.refine_matches(matches, first, second, torch.cat(images, 1), images[1])


def test_a_change_of_focus_moves_no_point():
    image = views()[0]
    blurred = torch.from_numpy(skimage.filters.gaussian(image[0, 0].numpy(), 1.5))[None, None]
    features = td.SIFT(200)(image)
    matches = td.match(features, features)
    here, there = td.refine_matches(matches, features, features, image, blurred)
    assert (there - here)[matches.valid].norm(dim=-1).median() < 0.1


@pytest.mark.parametrize("side", [0, 1])
def test_a_bad_pixel_gets_a_nan_gradient_even_if_no_patch_reads_it(side):
    images = [image.clone() for image in views()]
    given = matched(images, 5)
    images[side][..., 0, 0] = torch.nan
    _, there = td.refine_matches(*given, *[image.requires_grad_() for image in images])
    assert there.isfinite().all() and torch.autograd.grad(there.sum(), images[side])[0][..., 0, 0].isnan()


def test_images_that_were_shrunk_after_extraction_bring_a_warning():
    images = views()
    with pytest.warns(UserWarning, match="second_images must be the images that the features came from, got 80×80"):
        td.refine_matches(*matched(images), images[0], images[1][..., ::2, ::2])


def as_bare_points(images):
    features = td.SIFT(300)(images)
    return features._replace(frames=F.pad(F.pad(features.points, (0, 1), value=1), (0, 1)))


def errors_of_right_matches(extractor, image, matrix, run):
    """Before and after refining, between an image and its warp; and the refined points."""
    size = image.shape[:1:-1]
    other = torch.from_numpy(cv2.warpAffine(image[0, 0].numpy(), matrix, size, flags=cv2.INTER_LANCZOS4))[None, None]
    first, second = extractor(image), extractor(other)
    matches, matrix = td.match(first, second), torch.from_numpy(matrix).float()
    here, there = matches.points(first, second)
    _, moved = run(td.refine_matches, matches, first, second, image, other)
    before, after = [(end - here @ matrix[:, :2].T - matrix[:, 2]).norm(dim=-1) for end in (there, moved)]
    is_right = matches.valid & (before < 0.5)
    return before[is_right], after[is_right], moved[is_right]


@pytest.mark.parametrize(
    "extractor",
    [td.LIOP(300), td.LIOP(300, affine=True), td.SIFT(300, affine=True), as_bare_points],
    ids=["LIOP", "affine LIOP", "affine SIFT", "bare"],
)
@pytest.mark.parametrize(("degrees", "zoom"), [(45, 1), (160, 1.4)])
def test_frames_that_are_long_or_lack_an_angle_or_a_scale_are_refined_too(extractor, degrees, zoom, run):
    turn = cv2.getRotationMatrix2D((100, 100), degrees, zoom)
    before, after, _ = errors_of_right_matches(extractor, photo("astronaut", 200), turn, run)
    assert len(before) > 50 and after.mean() < 0.7 * before.mean() and after.max() < 1


@pytest.mark.parametrize("name", ["gravel", "camera", "astronaut"])
def test_near_a_border_no_harm_is_done_and_no_point_leaves_the_image(name, run):
    shift = torch.tensor([[1, 0, -50.4], [0, 1, -30.7]], dtype=torch.float64).numpy()
    before, after, moved = errors_of_right_matches(td.SIFT(1500), photo(name, 200), shift, run)
    is_near = moved.amin(1) < 8
    assert is_near.sum() > 5 and after[is_near].mean() <= before[is_near].mean() and moved.min() >= 0


def test_a_list_is_not_padded_to_its_largest_image(monkeypatch):
    sizes = []

    def sample(data, *others, real=refinement.sample_patches):
        sizes.append(data.numel())
        return real(data, *others)

    monkeypatch.setattr(refinement, "sample_patches", sample)
    query, gallery = photo("gravel", 64)[0], [photo("gravel", side)[0] for side in (300, 64, 64)]
    td.refine_matches(*matched((query, gallery), 20), query, gallery)
    assert max(sizes) == 300 * 300


def test_without_any_keypoint_the_images_get_a_gradient_of_zero():
    images = torch.zeros(1, 1, 40, 40).requires_grad_(), photo("gravel", 40).requires_grad_()
    with torch.no_grad():
        given = matched(images, None)
    gradients = torch.autograd.grad(td.refine_matches(*given, *images)[1].sum(), images)
    assert not any(gradient.any() for gradient in gradients)


def test_features_that_do_not_belong_to_the_matches_are_refused_or_show_as_nan(run):
    images = views()
    matches, first, _ = matched(images)
    given = matches, first, td.SIFT(20)(images[1]), *images
    if run.device == "cpu":
        with pytest.raises(ValueError, match=r"second must be the features that were matched, .* got 20"):
            run(td.refine_matches, *given)
    else:
        assert run(td.refine_matches, *given)[1].isnan().any()
