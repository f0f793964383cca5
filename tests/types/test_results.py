"""Points, stacking and storing of the results."""

import io

import pytest
import torch

import torchdesc as td
from tests.common import photo


def views():
    image = photo("astronaut", 96, 128)
    return torch.cat([image, image.roll((3, 5), (2, 3))])


@pytest.mark.parametrize("affine", [False, True])
def test_the_points_of_matches_show_a_known_shift(affine):
    images = views().requires_grad_()
    first, second = td.SIFT(60, affine=affine)(images), td.SIFT(70, affine=affine)(images.flip(0))
    matches = td.match(first, second)
    here, there = matches.points(first, second)
    assert here.shape == there.shape == first.points.shape == (2, 60, 2)
    assert not here[~matches.valid].any() and not there[~matches.valid].any()
    for image, shift in enumerate(([5.0, 3.0], [-5.0, -3.0])):
        torch.testing.assert_close(
            (there - here)[image, matches.valid[image]].median(0).values, torch.tensor(shift), atol=0.05, rtol=0
        )
    assert torch.autograd.grad(there.sum(), images)[0].any()


def test_points_follow_a_single_set_and_an_empty_one():
    batch = td.SIFT(40)(views())
    one = batch.unbind()[0]
    for pair in ((one, batch), (batch, one)):
        here, there = td.match(*pair).points(*pair)
        assert here.shape[0] == 2 and torch.equal(here[0], there[0]) and here[0].any()
    nothing = td.Features(*(field[:0] for field in one))
    assert not td.match(one, nothing).points(one, nothing)[1].any()
    with pytest.raises(ValueError, match="first must have the 40 slots"):
        td.match(batch, one).points(nothing, batch)


def test_stack_is_the_inverse_of_unbind():
    images = views()
    images[1, :, 40:] = 0.5
    features = td.SIFT(None)(images)
    assert not features.valid.all()
    torch.testing.assert_close(td.Features.stack(features.unbind()), features, rtol=0, atol=0)


@pytest.mark.parametrize("other", [td.SIFT(5, affine=True), td.SIFT(5, as_bytes=True), td.LIOP(5)])
def test_stack_refuses_features_of_another_kind(other):
    with pytest.raises(ValueError, match=r"features\[1\] must have frames \(4,\) and float descriptors \(128,\)"):
        td.Features.stack([td.SIFT(5)(views()[0]), other(views()[0])])


@pytest.mark.parametrize("given", [[], "ab", [td.SIFT(2)(torch.rand(2, 1, 16, 16))]])
def test_stack_refuses_what_is_no_list_of_single_images(given):
    with pytest.raises(TypeError, match=r"features.* must be"):
        td.Features.stack(given)


def test_keypoints_load_with_weights_only():
    keypoints, file = td.DoGDetector(9)(td.GaussianPyramid()(views())), io.BytesIO()
    torch.save(keypoints, file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert torch.equal(td.SIFTDescriptor()(loaded), td.SIFTDescriptor()(keypoints))


def test_from_points_equals_from_frames_and_passes_gradients():
    space, frames = (
        td.GaussianPyramid()(views()),
        (torch.rand(2, 5, 4) * torch.tensor([90, 90, 3, 6]) + 1).requires_grad_(),
    )
    valid = torch.arange(5).expand(2, 5) != 2
    keypoints = td.Keypoints.from_points(space, frames[..., :2], frames[..., 2], frames[..., 3], valid)
    assert torch.equal(keypoints.frames, td.Keypoints.from_frames(space, frames, valid).frames)
    assert torch.equal(keypoints.points, frames[..., :2] * valid[..., None])
    assert torch.autograd.grad(td.SIFTDescriptor()(keypoints)[..., ::3].sum(), frames)[0][valid].all()


@pytest.mark.parametrize("batched", [False, True])
def test_from_points_takes_torchvision_s_keypoints(batched):
    tv_tensors = pytest.importorskip("torchvision.tv_tensors")
    space = td.GaussianPyramid()(views()[:1] if batched else views()[0])
    keypoints = td.Keypoints.from_points(space, tv_tensors.KeyPoints([[30, 20], [7, 9]], canvas_size=(96, 128)), 2)
    assert type(keypoints.frames) is torch.Tensor and keypoints.frames.flatten().tolist() == [30, 20, 2, 0, 7, 9, 2, 0]
    with pytest.raises(ValueError, match="canvas_size"):
        td.Keypoints.from_points(space, tv_tensors.KeyPoints([[30, 20]], canvas_size=(48, 64)), 2)


@pytest.mark.parametrize(
    ("name", "value"), [("sigma", 0), ("sigma", torch.ones(3)), ("angle", "up"), ("points", torch.ones(2, 3, 4))]
)
def test_from_points_names_a_bad_argument(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
        td.Keypoints.from_points(
            td.GaussianPyramid()(views()), **{"points": torch.ones(2, 3, 2), "sigma": 2, name: value}
        )
