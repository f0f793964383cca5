import copy

import pytest
import torch
from torch import nn

import torchdesc as td
from tests.common import photo


def test_hardnet_trains_behind_the_detector_and_never_sees_unused_slots():
    network = pytest.importorskip("kornia").feature.HardNet(pretrained=False).train()
    twin, images = copy.deepcopy(network), photo("camera", 48).requires_grad_()
    features = td.LocalFeatures(td.GaussianPyramid(), td.DoGDetector(200), td.PatchNetwork(network))(images)
    assert 2 < features.valid.sum() < 100 and not features.descriptors[~features.valid].any()
    features.descriptors[..., ::2].sum().backward()
    assert all(value.grad.isfinite().all() and value.grad.any() for value in (images, *network.parameters()))

    patches = td.PatchExtractor(32)(td.DoGDetector(200)(td.GaussianPyramid()(images)))
    twin(patches[features.valid])
    # Only the last batch norm follows the dropout, which draws at random.
    for ours, theirs in list(zip(network.buffers(), twin.buffers()))[:-3]:
        torch.testing.assert_close(ours, theirs)


def test_without_a_look_at_the_data_used_patches_stand_in_for_the_others(monkeypatch):
    monkeypatch.setattr("torchdesc._description.patch_network.may_inspect", lambda _: False)
    patches, norm = torch.rand(6, 1, 4, 4) + 3, nn.BatchNorm2d(1, momentum=1.0)
    patches[[0, 3, 4]] = 0
    described = td.PatchNetwork(nn.Sequential(norm, nn.Flatten()), 4)(patches)
    assert described.any(1).tolist() == [False, True, True, False, False, True]
    torch.testing.assert_close(norm.running_mean[0], patches[[1, 2, 5]].mean())


@pytest.mark.parametrize("used", [0, 1])
def test_too_few_patches_leave_the_statistics_alone(used):
    network, patches = nn.Sequential(nn.Conv2d(1, 3, 4), nn.BatchNorm2d(3)), torch.zeros(2, 3, 1, 4, 4)
    patches[0, :used] = 1
    described = td.PatchNetwork(network, 4)(patches)
    assert described.shape == (2, 3, 3) and described.any(-1).sum() == used
    assert network[1].training and network[1].num_batches_tracked == 0


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="patches must be 32×32"):
        td.PatchNetwork(nn.Flatten())(torch.rand(2, 1, 8, 8))
    with pytest.raises(ValueError, match=r"network must return \(N, D\)"):
        td.PatchNetwork(nn.Flatten(0), 8)(torch.rand(2, 1, 8, 8))
