import math

import pytest
import torch

import torchdesc as td
from tests.common import photo


def log_shape(matrices):
    """An ellipse as a vector: the logarithm of its ratio of axes, in twice the direction of the long one."""
    values, vectors = torch.linalg.eigh(matrices @ matrices.mT)
    turn = 2 * torch.atan2(vectors[..., 1, 1], vectors[..., 0, 1])
    return (values[..., 1:] / values[..., :1]).log() / 2 * torch.stack([turn.cos(), turn.sin()], -1)


@pytest.mark.parametrize("stretch", [1.0, 1.5, 2.0, 3.0])
@pytest.mark.parametrize("angle", [0.0, 0.6, 2.0])
def test_a_stretched_blob(stretch, angle, run, record_property):
    turn = torch.tensor([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    shape = 8 * turn * torch.tensor([stretch**0.5, stretch**-0.5])
    offsets = torch.stack(torch.meshgrid(*[torch.arange(161.0) - 80] * 2, indexing="xy"), -1)
    space = td.GaussianPyramid()((-0.5 * (offsets @ shape.inverse().T).square().sum(-1)).exp()[None, None])
    found = run(td.AffineShape(10), td.Keypoints.from_frames(space, torch.tensor([[[80.0, 80.0, 4.0, 1.0]]]))).frames[
        0, 0
    ]
    record_property("stretch", log_shape(found[:, :2]).norm().exp().item())
    assert (log_shape(found[:, :2]) - log_shape(shape)).norm() <= 0.01 + 0.2 * math.log(stretch)
    assert found[0, 1] == 0 and found[:, :2].det().item() == pytest.approx(16) and found[:, 2].tolist() == [80, 80]


@pytest.mark.parametrize("name", ["astronaut", "gravel"])
def test_against_vlfeat(name, run, vlfeat, record_property):
    image = photo(name)
    keypoints = td.DoGDetector(300, upright=True)(td.GaussianPyramid()(image))
    theirs = log_shape(torch.from_numpy(vlfeat.affine_shapes(image[0, 0], keypoints.frames[0].tolist())))
    ours = log_shape(run(td.AffineShape(), keypoints).frames[0, ..., :2])
    errors = (ours - theirs).norm(dim=1).median().item(), theirs.norm(dim=1).median().item()
    record_property("errors", errors)
    assert errors[0] < 0.2 * errors[1]


def test_an_edge_and_a_flat_region_give_bounded_shapes(run):
    images = torch.full((2, 1, 64, 64), 0.3)
    images[0, ..., 32:] = 0.9
    keypoints = td.Keypoints.from_frames(td.GaussianPyramid()(images), torch.tensor([[[32.0, 32, 2, 0]]] * 2))
    edge, flat = log_shape(run(td.AffineShape(20), keypoints).frames[:, 0, :, :2]).norm(dim=1).exp()
    assert edge <= 5 and flat == pytest.approx(1)
