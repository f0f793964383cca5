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


@pytest.mark.parametrize("used", [0, 1])
def test_the_network_s_mode_is_never_touched_and_a_lone_patch_gets_the_running_statistics(used):
    network, patches = nn.Sequential(nn.Conv2d(1, 3, 4), nn.BatchNorm2d(3, momentum=None)), torch.zeros(3, 1, 4, 4)
    patches[:used] = torch.rand(1, 4, 4)
    expected, modes = copy.deepcopy(network).eval()(patches[:used]).flatten(1), []
    network[1].register_forward_pre_hook(lambda module, _: modes.append(module.training))
    describe = td.PatchNetwork(network, 4)
    network.train = lambda *_: pytest.fail("the mode was set")
    described = describe(patches)
    described.sum().backward()
    torch.testing.assert_close(described[:used], expected)
    assert modes == [True] and not network[1].running_mean.any()


def test_an_exported_network_takes_a_blank_image():
    network = nn.Sequential(nn.Conv2d(1, 8, 4), nn.Flatten())
    exported = torch.export.export(network, (torch.rand(4, 1, 4, 4),), dynamic_shapes=({0: torch.export.Dim("n")},))
    assert td.PatchNetwork(exported.module(), 4)(torch.zeros(3, 1, 4, 4)).tolist() == [[0] * 8] * 3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_a_model_of_any_float_type_trains(dtype, run):
    network = nn.Sequential(nn.Conv2d(1, 8, 16), nn.Flatten())
    model, image = (
        td.LocalFeatures(td.GaussianPyramid(), td.DoGDetector(9), td.PatchNetwork(network, 16)),
        photo("camera", 48),
    )
    expected = model(image.to(dtype).float()).descriptors
    descriptors = run(model.to(dtype), image.to(dtype)).descriptors
    descriptors.sum().backward()
    assert descriptors.dtype == dtype and network[0].weight.grad.any()
    torch.testing.assert_close(descriptors.float(), expected, atol=0.02, rtol=0)


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="patches must be 32×32"):
        td.PatchNetwork(nn.Flatten())(torch.rand(2, 1, 8, 8))
    with pytest.raises(ValueError, match=r"network must return \(N, D\)"):
        td.PatchNetwork(nn.Flatten(0), 8)(torch.rand(2, 1, 8, 8))
