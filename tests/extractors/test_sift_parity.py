"""The whole chain against VLFeat, and against Lowe's program."""

import math

import numpy as np
import pytest
import torch

import torchdesc as td
from tests.common import angle_between, cosines, pair_frames, photo
from tests.reference import make_outputs


def like_vlfeat(**settings):
    return td.SIFT(None, nominal_sigma=0.5, root=False, **settings)


def assert_parity(features, frames, descriptors, record_property):
    ours = features.unbind()[0]
    (found, partner), (back, _) = pair_frames(frames, ours.frames), pair_frames(ours.frames, frames)
    shares = found.float().mean().item(), back.float().mean().item()
    cosine = cosines(descriptors, ours.descriptors[partner])[found].quantile(0.05).item()
    record_property("parity", (len(frames), *shares, cosine))
    assert len(frames) >= 100 and min(shares) >= 0.99 and cosine >= 0.999


@pytest.mark.parametrize(
    ("name", "size", "first_octave", "levels", "peak_threshold", "edge_threshold"),
    [
        ("camera", (None,), -1, 3, 0.0, 10.0),
        ("astronaut", (301, 277), -1, 2, 0.005, 10.0),
        ("coffee", (233, 419), -1, 4, 0.01, 5.0),
        ("astronaut", (None,), 0, 3, 0.0, 20.0),
        ("gravel", (255, 333), 0, 2, 0.02, 10.0),
        ("chelsea", (None,), 0, 4, 0.002, 10.0),
        ("grass", (411, 361), 1, 3, 0.0, 10.0),
        ("coffee", (None,), 1, 4, 0.001, 15.0),
        ("gravel", (None,), 1, 2, 0.01, 7.0),
    ],
)
def test_against_vlfeat(name, size, first_octave, levels, peak_threshold, edge_threshold, run, vlfeat, record_property):
    image, settings = photo(name, *size), {"first_octave": first_octave, "levels_per_octave": levels}
    settings |= {"peak_threshold": peak_threshold, "edge_threshold": edge_threshold}
    assert_parity(run(like_vlfeat(**settings), image), *vlfeat.sift(image[0, 0], **settings), record_property)


@pytest.mark.simulated_too
def test_against_vlfeat_on_a_small_photograph(run, vlfeat, record_property):
    image = photo("gravel", 64, 80)
    assert_parity(run(like_vlfeat(), image), *vlfeat.sift(image[0, 0]), record_property)


@pytest.mark.parametrize("case", make_outputs.SIFT_CASES)
def test_against_stored_outputs_of_vlfeat(case, run, record_property):
    stored, image = np.load(make_outputs.PATH), torch.from_numpy(make_outputs.image())[None]
    features = run(like_vlfeat(**make_outputs.SIFT_CASES[case]), image)
    assert_parity(features, stored[f"{case}_frames"], stored[f"{case}_descriptors"], record_property)


def test_agrees_with_lowe_as_well_as_vlfeat_does(data, run, vlfeat, record_property):
    image, lowe = td.io.read_image(data / "lowe/box.pgm"), td.io.read_lowe(data / "lowe/box.sift", root=False)

    def agreement(frames, descriptors):
        a, b = torch.as_tensor(frames)[:, None], lowe.frames
        turn = angle_between(a[..., 3], b[..., 3]) * 20 / math.pi
        distance, partner = ((a[..., :3] - b[..., :3]).square().sum(-1) + turn**2).sqrt().min(1)
        theirs = 512 * lowe.descriptors[partner]
        error = ((512 * torch.as_tensor(descriptors)).floor().clamp(max=255) - theirs).norm(dim=1) / theirs.norm(dim=1)
        return len(frames), (distance < 1).float().mean().item(), error[distance < 1].mean().item()

    features = run(like_vlfeat(peak_threshold=0.01), image).unbind()[0]
    ours = agreement(features.frames, features.descriptors)
    theirs = agreement(*vlfeat.sift(image[0], peak_threshold=0.01))
    record_property("lowe", (ours, theirs))
    assert len(lowe.frames) == 638 and theirs[0] == 695
    assert ours[0] == pytest.approx(695, rel=0.01) and ours[1] > theirs[1] - 0.003 and ours[2] < theirs[2] + 0.0005
    assert round(ours[1], 2) >= 0.88 and round(ours[2], 3) <= 0.084


@pytest.mark.parametrize("count", [100, 2048])
@pytest.mark.parametrize("path", ["oxford/graf/img1.png", "oxford/boat/img1.png", "oxford/leuven/img6.png"])
def test_the_tensor_path_s_cap_changes_nothing_on_photographs(path, count, data):
    image, sift = td.io.read_image(data / path), td.SIFT(count, upright=True)
    expected = sift.detector(sift.pyramid(image))
    with td.use_kernels(False):
        torch.testing.assert_close(sift.detector(expected.space).frames, expected.frames)
