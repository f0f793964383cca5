import math

import pytest
import torch

import torchdesc as td
from tests.common import angle_between, pair_frames, photo


def detect(run, image, mask=None, **settings):
    space = td.GaussianPyramid()(image)
    return run(td.DoGDetector(**settings), space, mask)


def blob(x, y, sigma):
    rows, columns = torch.meshgrid(torch.arange(80.0), torch.arange(96.0), indexing="ij")
    return torch.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * sigma**2))[None, None]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("sigma", [2.5, 4.0, 7.0])
def test_a_blob_is_found_at_its_centre_and_scale(sigma, sign, run):
    x, y, scale, angle = detect(run, sign * blob(45.3, 38.6, sigma), max_keypoints=1, upright=True).frames[0, 0]
    # The difference of the levels at s and k·s answers most to a blob of their geometric mean.
    assert math.hypot(x - 45.3, y - 38.6) < 0.05 * sigma and angle == 0
    assert scale.item() * 2 ** (1 / 6) == pytest.approx(sigma, rel=0.03)


@pytest.mark.parametrize("angle", [0.4, 2.0, 4.5])
def test_the_angle_follows_the_gradient_clockwise_on_screen(angle, run):
    ramp = 0.05 * (math.cos(angle) * torch.arange(96.0) + math.sin(angle) * torch.arange(80.0)[:, None])
    frame = detect(run, blob(48, 40, 3) + ramp, max_keypoints=1, max_orientations=1).frames[0, 0]
    assert angle_between(frame[3], torch.tensor(angle)) < 0.1


@pytest.mark.parametrize("count", [1, 37, 5000])
def test_k_slots_hold_the_strongest_of_all(count, run):
    everything, some = (detect(run, photo("gravel", 90), max_keypoints=k) for k in (None, count))
    used = min(count, everything.valid.shape[1])
    assert some.valid.shape == (1, count) and some.valid.sum() == used
    torch.testing.assert_close(some.frames[:, :used], everything.frames[:, :used])


def test_fewer_orientations_keep_a_subset(run):
    results = [detect(run, photo("gravel", 90), max_keypoints=None, max_orientations=n).frames[0] for n in (1, 2, 4)]
    peaks = detect(run, photo("gravel", 90), max_keypoints=None, upright=True).frames[0]
    assert len(peaks) == len(results[0]) < len(results[1]) < len(results[2])
    assert pair_frames(results[0], results[1])[0].all() and pair_frames(results[1], results[2])[0].all()


@pytest.mark.parametrize("shape", [(120, 120), (1, 120, 120), (1, 1, 120, 120)])
def test_a_mask_selects_before_the_strongest_are_taken(shape, run):
    image, mask = photo("gravel", 120), torch.zeros(120, 120, dtype=torch.uint8)
    mask[20:70, 60:] = 255
    frames = detect(run, image, max_keypoints=None).frames[0]
    column, row = (frames[:, :2] + 0.5).long().clamp(max=119).T
    inside = detect(run, image, mask.reshape(shape), max_keypoints=30)
    torch.testing.assert_close(inside.frames[0], frames[mask[row, column] > 0][:30])


def test_a_mask_keeps_keypoints_out_of_a_batch_s_padding(run):
    image = photo("gravel", 100)
    padded, mask = (torch.nn.functional.pad(values, (0, 40, 0, 20)) for values in (image, torch.ones_like(image)))
    alone, frames = detect(run, image, max_keypoints=None).frames[0], detect(run, padded, mask).frames[0]
    assert frames[:, :2].max() < 99.5
    assert pair_frames(alone[alone[:, :2].amax(1) + 10 * alone[:, 2] < 100], frames)[0].all()
