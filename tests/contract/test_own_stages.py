"""What a user's own stage returns is checked."""

import pytest
from torch import nn

import torchdesc as td
from tests.contract.layers import Layer, batch


def after(stage, spoil):
    return nn.Sequential(stage, Layer(spoil))


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    "spoil",
    [lambda d: d.flatten(0, 1), lambda d: d.mT[..., :7, :], lambda d: d[..., 0], lambda d: d[:, :1], lambda d: (d,)],
)
def test_descriptors_of_another_shape_are_refused(spoil, count):
    model = td.LocalFeatures(td.GaussianPyramid(), td.DoGDetector(128), after(td.SIFTDescriptor(), spoil))
    with pytest.raises((TypeError, ValueError), match=r"descriptor must return .*\(B, K, D\).* got"):
        model(batch(count))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda k: k.frames,
        lambda k: k._replace(scores=k.scores[..., None]),
        lambda k: k._replace(valid=k.valid.float()),
        lambda k: k._replace(frames=k.frames[..., :2]),
        lambda k: td.Keypoints(k.frames[:1], k.scores[:1], k.valid[:1], k.space),
    ],
)
def test_keypoints_of_another_shape_are_refused(spoil):
    model = td.LocalFeatures(td.GaussianPyramid(), after(td.DoGDetector(4), spoil), td.SIFTDescriptor())
    with pytest.raises((TypeError, ValueError), match=r"detector must return .* got"):
        model(batch())


def test_a_loss_refuses_descriptors_that_have_lost_their_batch():
    with pytest.raises(ValueError, match=r"descriptor must return \(B, D, ...\) for a batch of 2, got \(256,"):
        td.DescriptorLoss(nn.Sequential(td.DenseSIFT(), nn.Flatten(0, 1)))(batch(), batch())
