import numpy as np
import scipy.ndimage
import torch

import torchdesc as td
from tests.common import photo, without_ties


def flat(maps):
    return torch.cat([octave.flatten() for octave in maps])


def space_of(image):
    return td.GaussianPyramid(first_octave=0)(image)


def test_the_hard_map_marks_strict_extrema():
    space, neighbours = space_of(photo("gravel", 80)), np.arange(27).reshape(3, 3, 3) != 13
    for dog, marks in zip(space.dog, td.DoGKeypointMap(0.02, None, "hard")(space)):
        dog, expected = dog[0, 0].numpy(), False
        for values in (dog, -dog):
            highest = scipy.ndimage.maximum_filter(values, footprint=neighbours, mode="constant", cval=np.inf)
            expected = expected | ((values > highest) & (values >= 0.8 * 0.02))
        assert np.array_equal(marks[0, 0], expected[1:-1]) and (expected.any() or len(dog[0]) < 40)


def test_the_hard_map_holds_the_detector_s_keypoints():
    space = space_of(photo("gravel", 128))
    keypoints, maps = td.DoGDetector(None, upright=True)(space), td.DoGKeypointMap(binning="hard")(space)
    hits = []
    for (x, y, _, _), level in zip(keypoints.frames[0].tolist(), keypoints.levels[0].tolist()):
        octave, level = divmod(level, 6)
        x, y = round(x / 2**octave), round(y / 2**octave)
        hits.append(bool(maps[octave][0, 0, level - 1, max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2].any()))
    assert np.mean(hits) > 0.95 and flat(maps).sum() < 1.15 * len(hits)


def test_soft_tends_to_hard(record_property):
    space = space_of(photo("astronaut", 128).double())
    hard = flat(td.DoGKeypointMap(0.005, binning="hard")(space))
    soft = [flat(td.DoGKeypointMap(0.005, temperature=10.0**-power)(space)) for power in (3, 4, 5, 6, 8)]
    errors = [((values - hard).abs().sum() / hard.sum()).item() for values in soft]
    record_property("errors", errors)
    assert errors == sorted(errors, reverse=True) and errors[-1] < 1e-3


def test_gradcheck():
    image = without_ties(photo("gravel", 10).double()).requires_grad_()
    assert torch.autograd.gradcheck(lambda image: flat(td.DoGKeypointMap(0.01)(space_of(image))), image)


def test_a_loss_makes_a_keypoint_where_there_was_none():
    image = (0.5 + 0.01 * torch.randn(1, 1, 32, 32)).requires_grad_()
    optimizer, detector = torch.optim.Adam([image], 0.01), td.DoGDetector(1, peak_threshold=0.02)
    assert not detector(space_of(image)).valid.any()
    for _ in range(40):
        optimizer.zero_grad()
        (-td.DoGKeypointMap(0.04, temperature=0.003)(space_of(image))[0][0, 0, 1, 12, 20].log()).backward()
        optimizer.step()
    assert (detector(space_of(image)).frames[0, 0, :2] - torch.tensor([20, 12])).norm() < 1
