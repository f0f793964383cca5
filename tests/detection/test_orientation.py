import cv2
import pytest
import torch

import torchdesc as td
from tests.common import angle_between, photo, picture, without_ties


def corners(name, count, sigma=2.5):
    points = torch.from_numpy(cv2.goodFeaturesToTrack(picture(name), count, 0.001, 5)[:, 0])
    return torch.cat([points, torch.tensor([sigma, 0.0]).expand(len(points), 2)], 1)[None]


def oriented(image, frames, count=1):
    return td.OrientationEstimator(count)(td.Keypoints.from_frames(td.GaussianPyramid()(image), frames))


def test_against_vlfeat(run, vlfeat):
    image, frames = photo("astronaut"), corners("astronaut", 200)
    frames[0, :, 2] = torch.linspace(1.2, 9, 200)
    by_frame = vlfeat.orientations(image[0, 0], frames[0].tolist())
    expected = [angle for angles in by_frame for angle in angles]
    found = run(oriented, image, frames, 4)
    ours = found.frames[found.valid]
    assert found.frames.shape == (1, 800, 4) and len(ours) == pytest.approx(len(expected), rel=0.01)
    circles = [frame[:3] for frame, angles in zip(frames[0], by_frame) for _ in angles]
    same = (torch.stack(circles)[:, None] == ours[:, :3]).all(-1)
    assert (same & (angle_between(torch.tensor(expected)[:, None], ours[:, 3]) < 0.03)).any(1).float().mean() >= 0.99


def test_the_detector_gives_the_same_frames(run):
    space = td.GaussianPyramid()(photo("gravel", 100))
    found = run(td.OrientationEstimator(4), td.DoGDetector(50, upright=True)(space))
    for ours, theirs in zip(found, td.DoGDetector(50)(space)):
        if torch.is_tensor(ours):
            torch.testing.assert_close(ours[:, :50], theirs, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["astronaut", "camera"])
def test_corners_match_their_twins_after_a_quarter_turn(name, run, record_property):
    image, frames = photo(name), corners(name, 300)
    twins = torch.stack([frames[..., 1], image.shape[-1] - 1 - frames[..., 0], frames[..., 2], frames[..., 3]], -1)
    sides = [td.SIFTDescriptor()(run(oriented, *side)) for side in ((image, frames), (image.rot90(1, (2, 3)), twins))]
    share = (td.match(*sides).indices == torch.arange(300)).float().mean().item()
    record_property("twins", share)
    assert share >= 0.95


def test_an_affine_frame_is_oriented_where_it_is_round(run):
    ramp = (0.003 * torch.arange(96.0) + 0.004 * torch.arange(96.0)[:, None])[None, None]
    frames = torch.tensor([[[[3.0, 1.0, 48.0], [-0.5, 2.0, 48.0]]]])
    shape = run(oriented, ramp, frames).frames[0, 0, :, :2]
    along, across = shape.T @ torch.tensor([3.0, 4.0])
    assert along > 0 and abs(across / along) < 0.05
    torch.testing.assert_close(shape @ shape.T, frames[0, 0, :, :2] @ frames[0, 0, :, :2].T)


def test_each_keypoint_keeps_its_slot_even_where_it_is_flat(run):
    image = photo("gravel", 64, 128).clone()
    image[..., 50:] = 0.5
    frames = torch.tensor([[[110.0, 30, 1.5, 1], [0, 0, 0, 0], [20, 30, 2, 1]]])
    found = run(oriented, image, frames)
    assert found.valid.tolist() == [[True, False, True]] and torch.equal(found.frames[0, :2], frames[0, :2])
    assert torch.equal(found.frames[0, 2, :3], frames[0, 2, :3]) and found.frames[0, 2, 3] != 1


@pytest.mark.parametrize("stage", [td.OrientationEstimator(), td.AffineShape(2)], ids=["angle", "shape"])
@pytest.mark.parametrize(
    "frames", [[[9.3, 8.1, 1.7, 0.2]], [[[1.913, 0.307, 9.3171], [0.119, 1.531, 8.1313]]]], ids=["round", "affine"]
)
def test_gradcheck_in_the_image_and_the_frames(stage, frames, run):
    def chain(image, frames):
        return stage(td.Keypoints.from_frames(td.GaussianPyramid(2)(image), frames)).frames

    inputs = without_ties(photo("gravel", 18).double()), torch.tensor([frames], dtype=torch.float64)
    assert run.gradcheck(lambda *x: run(chain, *x), [x.requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize("stage", [td.OrientationEstimator, td.AffineShape])
def test_colour_is_refused(stage):
    with pytest.raises(ValueError, match="one channel, got 3"):
        stage()(td.Keypoints.from_frames(td.GaussianPyramid()(torch.rand(1, 3, 20, 20)), torch.ones(1, 1, 4)))
