"""Keypoints that users edit or split give the right result, or are refused."""

import dataclasses

import pytest
import torch

import torchdesc as td
from tests.common import photo
from tests.contract.layers import assert_same

STAGES = {
    "SIFTDescriptor": td.SIFTDescriptor,
    "PatchExtractor": lambda: td.PatchExtractor(9),
    "OrientationEstimator": td.OrientationEstimator,
    "AffineShape": td.AffineShape,
    "pooled": lambda: td.SIFTDescriptor(domain_sizes=(0.5, 2)),
}
every_stage = pytest.mark.parametrize("name", STAGES)


def detected(**settings):
    images = torch.cat([photo("camera", 72, 120), photo("astronaut", 72, 120)])
    return td.DoGDetector(5)(td.GaussianPyramid(**settings)(images))


def values(result):
    return result.frames if isinstance(result, td.Keypoints) else result


@every_stage
@pytest.mark.parametrize(("factor", "num_octaves"), [(0.3, None), (3, None), (12, 1)])
def test_scaled_frames_are_treated_as_custom_ones(name, factor, num_octaves, run):
    keypoints = detected(num_octaves=num_octaves)
    frames = keypoints.frames * torch.tensor([1, 1, factor, 1.0])
    expected = values(STAGES[name]()(td.Keypoints.from_frames(keypoints.space, frames)))
    assert_same(values(run(STAGES[name](), keypoints._replace(frames=frames))), expected, 1e-3)


@every_stage
@pytest.mark.parametrize("edit", ["slightly larger", "affine", "wild levels"])
@pytest.mark.simulated_too
@pytest.mark.against("kernels")
def test_the_paths_agree_on_edited_keypoints(name, edit, run):
    keypoints = detected()
    stretched = td.convert.to_kornia(keypoints.frames, 1.0) * torch.tensor([2.5, 1, 1])
    keypoints = {
        "slightly larger": keypoints._replace(frames=keypoints.frames * torch.tensor([1, 1, 1.35, 1.0])),
        "affine": keypoints._replace(frames=stretched),
        "wild levels": keypoints._replace(levels=torch.tensor([-1, -(2**31), 10**6, 0, 5]).int().expand(2, 5)),
    }[edit]
    assert_same(values(run(STAGES[name](), keypoints)), values(STAGES[name]()(keypoints)), 1e-3)


def test_a_graph_marks_a_frame_that_its_window_cannot_hold():
    keypoints = detected(num_octaves=1)
    keypoints.frames[0, 0, 2] *= 12
    descriptors = torch.func.vmap(lambda _: td.SIFTDescriptor()(keypoints))(torch.zeros(1))[0]
    assert descriptors.isnan().any(-1).flatten().tolist() == [True] + [False] * 9


SPOILT = {
    "split": (lambda k: td.Keypoints(k.frames[1:], k.scores[1:], k.valid[1:], k.space, k.levels[1:]), "batch shape"),
    "fewer frames": (lambda k: k._replace(frames=k.frames[:, :3]), r"valid must .* \(2, 3\)"),
    "fewer levels": (lambda k: k._replace(levels=k.levels[:, :3]), r"levels must .* \(2, 5\)"),
    "float levels": (lambda k: k._replace(levels=k.levels.float()), "levels must be None or integers"),
    "no angle": (lambda k: k._replace(frames=k.frames[..., :3]), "frames must have shape"),
    "other size": (lambda k: k._replace(space=dataclasses.replace(k.space, height=500)), "space.data must"),
    "other device": (lambda k: k._replace(valid=k.valid.to("meta")), "valid must be on the frames' device"),
}


@every_stage
@pytest.mark.parametrize("fault", SPOILT)
@pytest.mark.parametrize("kernels", [True, False])
def test_fields_that_do_not_belong_together_are_refused(name, fault, kernels):
    spoil, message = SPOILT[fault]
    with td.use_kernels(kernels), pytest.raises(ValueError, match=message):
        STAGES[name]()(spoil(detected()))
